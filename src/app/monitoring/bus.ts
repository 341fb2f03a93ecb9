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

/** BuildGrid's `monitoring` section. */
export interface MonitoringSettings extends BusRecordFormat {
  readonly endpoint: MonitoringEndpoint;
  /** Empty, or ending in a dot. */
  readonly prefix: string;
  readonly tags: Labels;
}

const FLUSH_INTERVAL_MS = SECOND;
/** Some gauges are queries. */
const FLUSHES_PER_GAUGE_READING = 10;
const MAX_QUEUED_RECORDS = 20_000;
/** Records that are encoded between two turns of the event loop. */
const RECORDS_PER_BATCH = 200;

/**
 * Pushes a server's metrics and log to a sink. All that a request does for it is to add to a bounded list, which is
 * encoded and sent in the background. What does not fit, there or in the sink, is dropped and counted.
 */
export async function startMonitoring(
  settings: MonitoringSettings,
  { log, metrics }: Telemetry,
  clock: Clock,
): Promise<AsyncDisposable> {
  const dropped = metrics.counter({
    name: 'kiln_monitoring_dropped_total',
    help: "Records that did not reach the config's monitoring endpoint, because it was slow or absent.",
  });
  let warnedAt = Number.NEGATIVE_INFINITY;
  const onError = (error: unknown): void => {
    if (clock.now() - warnedAt < MINUTE) return;
    warnedAt = clock.now();
    log.warn(`monitoring records are being lost: ${errorMessage(error)}`);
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
  const enqueue = (record: BusRecord): void =>
    void (queue.length < MAX_QUEUED_RECORDS ? queue.push(record) : dropped.inc());
  const createSample = (type: MetricSample['type'], metric: string, labels: Labels, value: number): MetricSample => {
    const name = metric.replace(/^kiln_|_total$/g, '').replace(type === 'timer' ? /_seconds$/ : '', '');
    return { type, name: settings.prefix + name, tags: { ...settings.tags, ...labels }, value, at: clock.now() };
  };

  const lastValues = new Map<string, number>();
  async function* readMetrics(withGauges: boolean): AsyncGenerator<MetricSample> {
    for (const { name, type } of metrics.registry.getMetricsAsArray()) {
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

  let [flushCount, sequence] = [0, 0];
  const flush = async (withGauges: boolean): Promise<void> => {
    const records: BusRecord[] = [];
    for await (const sample of readMetrics(withGauges)) records.push(sample);
    for (const batch of splitIntoBatches(records.concat(queue.splice(0)), { maxCount: RECORDS_PER_BATCH })) {
      if (!sink.send(batch.map((record) => encodeBusRecord(record, ++sequence, settings)))) dropped.inc(batch.length);
      await setImmediate();
    }
  };

  teardown.defer(() => flush(false).catch(onError));
  const tick = (): Promise<void> => flush(flushCount++ % FLUSHES_PER_GAUGE_READING === 0);
  teardown.use(runPeriodically(tick, { clock: systemClock, intervalMs: FLUSH_INTERVAL_MS, onError }));
  if (settings.serialization !== 'statsd') teardown.use(tapLog(log, enqueue));
  metrics.onTiming = (name, labels, ms) => enqueue(createSample('timer', name, labels, ms));
  return teardown;
}
