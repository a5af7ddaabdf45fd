from ctrsq.benchmarks.main import main

raise SystemExit(main())
