from benchmarks.study import main

main("benchmarks.replication")
