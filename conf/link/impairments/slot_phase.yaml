slot_phase:
  _target_: torchchan.ofdm.SlotPhase
  slot: 14
