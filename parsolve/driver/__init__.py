"""Case in, result out."""
