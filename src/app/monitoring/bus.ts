import { setImmediate } from 'node:timers/promises';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { runPeriodically } from '../../lib/async/periodic.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { type Clock, systemClock } from '../../lib/clock.ts';
import { Code, errorMessage, KilnError } from '../../lib/errors.ts';
import { tapLog } from '../../lib/telemetry/log.ts';
import type { Labels } from '../../lib/telemetry/metrics.ts';
import type { Telemetry } from '../../lib/telemetry/telemetry.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { type BusRecord, type BusRecordFormat, encodeBusRecord, type MetricSample } from './records.ts';
import { type MonitoringEndpoint, openMonitoringSink } from './sinks.ts';

/** The settings from the config's `monitoring` section, which follows BuildGrid's monitoring bus. */
export interface MonitoringSettings extends BusRecordFormat {
  readonly endpoint: MonitoringEndpoint;
  /** Starts every metric's name. It is empty, or ends in a dot. */
  readonly prefix: string;
  readonly tags: Labels;
}

const FLUSH_INTERVAL_MS = SECOND;
/** Gauges are read less often than counters, since reading some of them queries a database. */
const FLUSHES_PER_GAUGE_READING = 10;
const MAX_QUEUED_RECORDS = 20_000;
/** A flush yields to the event loop after it encodes this many records. */
const RECORDS_PER_BATCH = 200;

/**
 * Pushes a server's metrics and log to a sink until it is disposed. A request only appends to a bounded queue, which is
 * encoded and sent in the background. A record that does not fit in the queue or the sink is dropped and counted.
 */
export async function startMonitoring(
  settings: MonitoringSettings,
  { log, metrics }: Telemetry,
  clock: Clock,
): Promise<AsyncDisposable> {
  const dropped = metrics.counter({
    name: 'kiln_monitoring_dropped_total',
    help: 'Records that did not reach the configured monitoring endpoint, because it was slow or unreachable.',
  });
  let warnedAt = Number.NEGATIVE_INFINITY;
  const onError = (error: unknown): void => {
    if (clock.now() - warnedAt < MINUTE) return;
    warnedAt = clock.now();
    log.warn(`monitoring records are being lost: ${errorMessage(error)}; check monitoring.endpoint-location`);
  };
  const teardown = new Teardown();
  const sink = teardown.use(
    await openMonitoringSink(settings.endpoint, {
      packsDatagrams: settings.serialization === 'statsd',
      onError,
      onLost: (count) => dropped.inc(count),
    }).catch((error) => {
      throw new KilnError(Code.FAILED_PRECONDITION, `cannot open monitoring.endpoint-location: ${errorMessage(error)}`);
    }),
  );

  const queue: BusRecord[] = [];
  const enqueue = (record: BusRecord): void => {
    if (queue.length < MAX_QUEUED_RECORDS) queue.push(record);
    else dropped.inc();
  };
  const createSample = (type: MetricSample['type'], metric: string, labels: Labels, value: number): MetricSample => {
    // Drop the parts of the name that are Prometheus conventions. A pushed timer is not in seconds.
    const name = metric.replace(/^kiln_|_total$/g, '').replace(type === 'timer' ? /_seconds$/ : '', '');
    return { type, name: settings.prefix + name, tags: { ...settings.tags, ...labels }, value, at: clock.now() };
  };

  const lastValues = new Map<string, number>();
  /** Yields the increase of each counter since the last call, and optionally the value of each gauge. */
  async function* readMetrics(withGauges: boolean): AsyncGenerator<MetricSample> {
    for (const { name, type } of metrics.registry.getMetricsAsArray()) {
      // prom-client declares `type` as a numeric enum, but its value is a string.
      const kind = String(type);
      if (kind !== 'counter' && !(kind === 'gauge' && withGauges)) continue;
      for (const { labels, value } of (await metrics.registry.getSingleMetric(name)?.get())?.values ?? []) {
        const key = JSON.stringify([name, labels]);
        const change = value - (lastValues.get(key) ?? 0);
        lastValues.set(key, value);
        if (kind === 'gauge' || change > 0)
          yield createSample(kind, name, labels as Labels, kind === 'gauge' ? value : change);
      }
    }
  }

  let flushCount = 0;
  let sequence = 0;
  const flush = async (withGauges: boolean): Promise<void> => {
    const records: BusRecord[] = [];
    for await (const sample of readMetrics(withGauges)) records.push(sample);
    for (const batch of splitIntoBatches(records.concat(queue.splice(0)), { maxCount: RECORDS_PER_BATCH })) {
      if (!sink.send(batch.map((record) => encodeBusRecord(record, ++sequence, settings)))) dropped.inc(batch.length);
      await setImmediate();
    }
  };

  // The last flush, when the server stops, leaves out the gauges.
  teardown.defer(() => flush(false).catch(onError));
  const tick = (): Promise<void> => flush(flushCount++ % FLUSHES_PER_GAUGE_READING === 0);
  teardown.use(runPeriodically(tick, { clock: systemClock, intervalMs: FLUSH_INTERVAL_MS, onError }));
  // StatsD cannot carry log lines.
  if (settings.serialization !== 'statsd') teardown.use(tapLog(log, enqueue));
  metrics.onTiming = (name, labels, ms) => enqueue(createSample('timer', name, labels, ms));
  return teardown;
}
