"""Dynamic panel GMM (Arellano and Bond 1991; Blundell and Bond 2000)."""
