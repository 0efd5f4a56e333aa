"""Seconds to a held-out loss: SketchedShampoo against tuned AdamW, Muon and SOAP."""
