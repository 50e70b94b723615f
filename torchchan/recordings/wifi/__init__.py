"""Wi-Fi channel state logs. Each reader follows the source of the tool that writes its log."""
