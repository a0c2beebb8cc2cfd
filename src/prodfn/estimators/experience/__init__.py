"""The elasticity of experience (Flynn 2019)."""
