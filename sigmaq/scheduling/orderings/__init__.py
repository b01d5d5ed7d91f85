"""The algorithms that decide in which order each cluster takes its subjobs.

"The paper" is Murray, Khuller and Chao, *Scheduling Distributed Clusters of Parallel Machines*.
"""
