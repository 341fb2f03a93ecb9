import { SECOND } from '../units.ts';

/*
 * Counters and histograms whose series are plain numbers, which become samples only when they are scraped. The classes
 * of prom-client hash and validate the labels at every update, which is too costly for the cache's small calls.
 */

type LabelValues = Readonly<Record<string, string>>;

interface FamilySpec {
  readonly name: string;
  readonly help: string;
  readonly labels?: readonly string[];
}

interface Sample {
  readonly metricName?: string;
  readonly labels: Readonly<Record<string, string | number>>;
  readonly value: number;
}

/** One metric with a series for each set of labels, in the form that prom-client's registry reads and merges. */
abstract class Family<Series> {
  abstract readonly type: string;
  readonly name: string;
  readonly #spec: FamilySpec;
  readonly #series = new Map<string, { readonly labels: LabelValues; readonly series: Series }>();

  constructor(spec: FamilySpec) {
    this.name = spec.name;
    this.#spec = spec;
  }

  series(labels: LabelValues): Series {
    const key = JSON.stringify(this.#spec.labels?.map((name) => labels[name]) ?? []);
    const entry = this.#series.get(key) ?? { labels, series: this.createSeries() };
    this.#series.set(key, entry);
    return entry.series;
  }

  /** The registry calls this at each scrape. `aggregator` tells it how to merge the values of several processes. */
  async get(): Promise<object> {
    const values = [...this.#series.values()].flatMap(({ labels, series }) => this.samples(labels, series));
    return { name: this.name, help: this.#spec.help, type: this.type, aggregator: 'sum', values };
  }

  protected abstract createSeries(): Series;
  protected abstract samples(labels: LabelValues, series: Series): Sample[];
}

export interface CounterSeries {
  value: number;
}

/** A counter. Each series is reported only once it is above zero. */
export class CounterFamily extends Family<CounterSeries> {
  readonly type = 'counter';

  protected createSeries(): CounterSeries {
    return { value: 0 };
  }

  protected samples(labels: LabelValues, { value }: CounterSeries): Sample[] {
    return value > 0 ? [{ labels, value }] : [];
  }
}

class HistogramSeries {
  /** The count in each bucket, not cumulative. The last bucket has no upper bound. */
  readonly counts: Float64Array;
  totalMs = 0;
  readonly #boundsMs: readonly number[];

  constructor(boundsMs: readonly number[]) {
    this.#boundsMs = boundsMs;
    this.counts = new Float64Array(boundsMs.length + 1);
  }

  observe(ms: number): void {
    let bucket = 0;
    while (bucket < this.#boundsMs.length && ms > (this.#boundsMs[bucket] as number)) bucket++;
    (this.counts[bucket] as number)++;
    this.totalMs += ms;
  }
}

/** A histogram that observes milliseconds and reports seconds. */
export class HistogramFamily extends Family<HistogramSeries> {
  readonly type = 'histogram';
  readonly #boundsMs: readonly number[];

  constructor(spec: FamilySpec, boundsMs: readonly number[]) {
    super(spec);
    this.#boundsMs = boundsMs;
    // A histogram with no labels has only one series, so it is reported even before its first observation.
    if (!spec.labels?.length) this.series({});
  }

  protected createSeries(): HistogramSeries {
    return new HistogramSeries(this.#boundsMs);
  }

  protected samples(labels: LabelValues, { counts, totalMs }: HistogramSeries): Sample[] {
    let count = 0;
    const buckets = [...counts].map((inBucket, index) => {
      const boundMs = this.#boundsMs[index];
      count += inBucket;
      const le = boundMs === undefined ? '+Inf' : boundMs / SECOND;
      return { metricName: `${this.name}_bucket`, labels: { le, ...labels }, value: count };
    });
    return [
      ...buckets,
      { metricName: `${this.name}_sum`, labels, value: totalMs / SECOND },
      { metricName: `${this.name}_count`, labels, value: count },
    ];
  }
}
