"""LS, LMS, RLS, and the genie-aided references."""
