"""The page. These modules word all that it shows, and the script in `assets` only lays that out."""
