"""The dual-averaging paper: DDA, ADDA and their predecessors."""
