import { AggregatorRegistry, Counter, Gauge, type Metric, Registry } from 'prom-client';
import { settlesWithin, systemClock } from '../clock.ts';
import { SECOND } from '../units.ts';
import { CounterFamily, type CounterSeries, HistogramFamily } from './series.ts';

/** A series's labels. Their values must come from the code or the config, never from a caller, to bound cardinality. */
export type Labels<Name extends string = string> = Readonly<Record<Name, string>>;

export interface MetricSpec<Label extends string> {
  readonly name: `kiln_${string}`;
  readonly help: string;
  readonly labels?: readonly Label[];
}

export type GaugeReading<Label extends string> = readonly [Labels<Label>, number];
type GaugeReader<Label extends string> = () => number | GaugeReading<Label>[] | Promise<GaugeReading<Label>[]>;

export type Timer<Label extends string> = (labels: Labels<Label>, ms: number) => void;
export type TimingListener = (name: string, labels: Labels, ms: number) => void;

/** One process's metrics, in the JSON form that prom-client can aggregate. */
export type MetricSamples = object[];

/**
 * The gauges that are summed over the processes of a server with `--processes`. Only the first process, the primary,
 * reports the other gauges, most of which read shared state.
 */
const PER_PROCESS_GAUGES = ['kiln_requests_in_flight', 'kiln_buffered_bytes', 'kiln_process_resident_bytes'];

/** A gauge whose source is slower than this is left out of a scrape, so that the others still arrive. */
const READ_TIMEOUT = 3 * SECOND;

/** One server's metrics. Several components may declare the same metric, and their values are then summed. */
export class Metrics {
  readonly registry = new Registry();
  /** Receives each observed duration, for a sink such as StatsD that aggregates durations itself. */
  onTiming: TimingListener | undefined;
  /** Set in the primary process of a server that has several, to fetch the samples of the others. */
  collectFromOtherProcesses: (() => Promise<MetricSamples[]>) | undefined;
  readonly #readers = new Map<string, GaugeReader<string>[]>();

  counter<Label extends string = never>(spec: MetricSpec<Label>): Counter<Label> {
    return this.#getOrCreate(spec, (options) => new Counter(options));
  }

  /** Declares a counter for a hot path. The caller looks up each series once, and then increments a plain number. */
  counterSeries<Label extends string>(spec: MetricSpec<Label>): (labels: Labels<Label>) => CounterSeries {
    const family = this.#getOrCreate(spec, () => this.#register(new CounterFamily(spec)));
    return (labels) => family.series(labels);
  }

  /** Declares a histogram of durations. Its bounds and observations are in milliseconds, and it reports seconds. */
  timer<Label extends string = never>(spec: MetricSpec<Label>, boundsMs: readonly number[]): Timer<Label> {
    const series = this.timerSeries(spec, boundsMs);
    return (labels, ms) => series(labels)(ms);
  }

  /** Declares a `timer` for a hot path. The caller looks up each series once, and keeps the function that it gets. */
  timerSeries<Label extends string>(
    spec: MetricSpec<Label>,
    boundsMs: readonly number[],
  ): (labels: Labels<Label>) => (ms: number) => void {
    const family = this.#getOrCreate(spec, () => this.#register(new HistogramFamily(spec, boundsMs)));
    return (labels) => {
      const durations = family.series(labels);
      return (ms) => {
        durations.observe(ms);
        this.onTiming?.(spec.name, labels, ms);
      };
    };
  }

  /** Declares a gauge whose value is obtained from `read` at each scrape. */
  gauge<Label extends string = never>(spec: MetricSpec<Label>, read: GaugeReader<Label>): void {
    const readers = this.#readers.get(spec.name) ?? [];
    this.#readers.set(spec.name, readers);
    readers.push(read);
    async function collect(this: Gauge): Promise<void> {
      const readings = await Promise.all(readers.map(readWithTimeout));
      this.reset();
      // Resetting a gauge that has no labels leaves a sample of 0, which would be reported as if it had been read.
      this.remove({});
      for (const [labels, value] of readings.flat()) this.inc(labels, value);
    }
    this.#getOrCreate(spec, (options) => new Gauge<string>({ ...options, collect }));
  }

  /** Renders all metrics in Prometheus's text format, summed over the server's processes. */
  async render(): Promise<string> {
    if (!this.collectFromOtherProcesses) return this.registry.metrics();
    const [thisProcess, others] = await Promise.all([
      this.registry.getMetricsAsJSON(),
      this.collectFromOtherProcesses(),
    ]);
    return AggregatorRegistry.aggregate([thisProcess, ...others]).metrics();
  }

  /** Collects the samples that this process adds to the primary's: counters, histograms and per-process gauges. */
  collectProcessSamples(): Promise<MetricSamples> {
    const selected = this.registry
      .getMetricsAsArray()
      .filter(({ name, type }) => String(type) !== 'gauge' || PER_PROCESS_GAUGES.includes(name));
    return Promise.all(selected.map(({ name }) => this.registry.getSingleMetric(name)?.get() as Promise<object>));
  }

  /**
   * Returns the sum of a metric's samples that have these labels, or undefined if there are none. `suffix` selects a
   * part of a histogram, such as `_count`.
   */
  async read(name: string, labels: Labels = {}, suffix = ''): Promise<number | undefined> {
    const { values = [] } = (await this.registry.getSingleMetric(name)?.get()) ?? {};
    const samples = values.filter(
      (sample) =>
        ('metricName' in sample ? sample.metricName : name) === name + suffix &&
        Object.entries(labels).every(([label, value]) => sample.labels[label] === value),
    );
    return samples.length > 0 ? samples.reduce((sum, { value }) => sum + value, 0) : undefined;
  }

  /**
   * The cast is safe: the registry needs only a name, a type and `get`, though its types admit only its own classes.
   */
  #register<Family extends CounterFamily | HistogramFamily>(family: Family): Family {
    this.registry.registerMetric(family as unknown as Metric);
    return family;
  }

  #getOrCreate<Label extends string, Created>(
    { name, help, labels = [] }: MetricSpec<Label>,
    create: (options: { name: string; help: string; labelNames: readonly Label[]; registers: Registry[] }) => Created,
  ): Created {
    const known = this.registry.getSingleMetric(name) as Created | undefined;
    return known ?? create({ name, help, labelNames: labels, registers: [this.registry] });
  }
}

async function readWithTimeout(read: GaugeReader<string>): Promise<GaugeReading<string>[]> {
  // The async wrapper turns a synchronous throw into a rejection, so either kind of failure gives no readings.
  const reading = (async () => read())().catch(() => []);
  const value = (await settlesWithin(systemClock, READ_TIMEOUT, reading)) ? await reading : [];
  return typeof value === 'number' ? [[{}, value]] : value;
}

export function registerProcessMetrics(metrics: Metrics): void {
  const resident = { name: 'kiln_process_resident_bytes', help: "The server process's resident memory." } as const;
  metrics.gauge(resident, () => process.memoryUsage.rss());
  let before = performance.eventLoopUtilization();
  const help =
    'The fraction of time since the last scrape that the event loop was busy. At 1, the process is saturated.';
  metrics.gauge({ name: 'kiln_process_busy_ratio', help }, () => {
    const since = before;
    before = performance.eventLoopUtilization();
    return performance.eventLoopUtilization(before, since).utilization || 0;
  });
}
