# Prometheus rules for a marked server. List this file under `rule_files`, and scrape the server's --metrics-port.
groups:
  - name: hf-watermark
    rules:
      # Short answers are often missed even when all is well, so only those of 100 tokens or more count.
      - record: job:hf_watermark_sampled_answers:increase1h
        expr: sum by (job) (increase(hf_watermark_sampled_answers_total{tokens!~"below-50|50-to-99"}[1h]))
      - record: job:hf_watermark_found_answers:increase1h
        expr: sum by (job) (increase(hf_watermark_found_answers_total{tokens!~"below-50|50-to-99"}[1h]))

      - alert: WatermarkFoundLessOften
        expr: |
          job:hf_watermark_found_answers:increase1h / job:hf_watermark_sampled_answers:increase1h
            < 0.7 * sum_over_time(job:hf_watermark_found_answers:increase1h[7d])
                  / sum_over_time(job:hf_watermark_sampled_answers:increase1h[7d])
          and job:hf_watermark_sampled_answers:increase1h >= 30
        for: 15m
        annotations:
          summary: The detector finds {{ $value | humanizePercentage }} of long answers, far fewer than in the last week.
          description: Look for colder requests in hf_watermark_model_requests_total, and for a new model or engine.
