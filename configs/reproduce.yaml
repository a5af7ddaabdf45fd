seed: 0
steps: 1000     # of the paper's market
episodes: 3000  # of each run of Algorithm 2 as printed
paths: 100000   # for the table; the curves use a fifth, and the temporal differences a fiftieth
