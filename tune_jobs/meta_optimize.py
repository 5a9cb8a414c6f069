"""One tuning round against the running application. It takes the options of `ewsjf tune`.

python tune_jobs/meta_optimize.py --trials 32
ray job submit --working-dir tune_jobs -- python meta_optimize.py --experiment replay.yaml
"""

from ewsjf_ray.cli.tune import main

if __name__ == "__main__":
    main()
