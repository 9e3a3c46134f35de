"""Maps of a season in progress: cluster whole seasons, label the clusters, match the rest."""
