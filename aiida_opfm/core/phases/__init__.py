"""What a tight-binding model shows between the points of any mesh: its gap, its nodes, its invariants and θ."""
