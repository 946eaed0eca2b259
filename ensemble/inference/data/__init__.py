"""The data of a fit: each region's observations, its seasons, and nowcasts of late reports."""
