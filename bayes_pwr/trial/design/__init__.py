"""Reading how subjects count: weights, matched sets, clusters, adjustment, subgroups and external controls."""
