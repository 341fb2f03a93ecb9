import { setImmediate } from 'node:timers/promises';
import { inBatches } from '../../lib/async/batches.ts';
import { periodically } from '../../lib/async/periodic.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { type Clock, systemClock } from '../../lib/clock.ts';
import { Code, KilnError, messageOf } from '../../lib/errors.ts';
import { tapLog } from '../../lib/telemetry/log.ts';
import type { Labels } from '../../lib/telemetry/metrics.ts';
import type { Telemetry } from '../../lib/telemetry/telemetry.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { type BusRecord, encodeRecord, type RecordFormat, type Sample } from './records.ts';
import { type Endpoint, openSink } from './sinks.ts';

/** BuildGrid's `monitoring` section. */
export interface MonitoringSettings extends RecordFormat {
  readonly endpoint: Endpoint;
  /** Empty, or ending in a dot. */
  readonly prefix: string;
  readonly tags: Labels;
}

const FLUSH_INTERVAL = SECOND;
/** Some gauges are queries. */
const FLUSHES_PER_GAUGE_READING = 10;
const MAX_WAITING = 20_000;
/** Records that are encoded between two turns of the event loop. */
const RECORDS_PER_TURN = 200;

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
    log.warn(`monitoring records are being lost: ${messageOf(error)}`);
  };
  const teardown = new Teardown();
  const sink = teardown.use(
    await openSink(settings.endpoint, {
      packs: settings.serialization === 'statsd',
      onError,
      onLost: (count) => dropped.inc(count),
    }).catch((error) => {
      throw new KilnError(Code.FAILED_PRECONDITION, `cannot open monitoring.endpoint-location: ${messageOf(error)}`);
    }),
  );

  const waiting: BusRecord[] = [];
  const add = (record: BusRecord): void => void (waiting.length < MAX_WAITING ? waiting.push(record) : dropped.inc());
  const sample = (type: Sample['type'], metric: string, labels: Labels, value: number): Sample => {
    const name = metric.replace(/^kiln_|_total$/g, '').replace(type === 'timer' ? /_seconds$/ : '', '');
    return { type, name: settings.prefix + name, tags: { ...settings.tags, ...labels }, value, at: clock.now() };
  };

  const totals = new Map<string, number>();
  async function* readings(withGauges: boolean): AsyncGenerator<Sample> {
    for (const { name, type } of metrics.registry.getMetricsAsArray()) {
      const kind = String(type);
      if (kind !== 'counter' && !(kind === 'gauge' && withGauges)) continue;
      for (const { labels, value } of (await metrics.registry.getSingleMetric(name)?.get())?.values ?? []) {
        const key = JSON.stringify([name, labels]);
        const change = value - (totals.get(key) ?? 0);
        totals.set(key, value);
        if (kind === 'gauge' || change > 0)
          yield sample(kind, name, labels as Labels, kind === 'gauge' ? value : change);
      }
    }
  }

  let [flushes, sequence] = [0, 0];
  const flush = async (withGauges: boolean): Promise<void> => {
    const records: BusRecord[] = [];
    for await (const reading of readings(withGauges)) records.push(reading);
    for (const batch of inBatches(records.concat(waiting.splice(0)), { maxCount: RECORDS_PER_TURN })) {
      if (!sink.send(batch.map((record) => encodeRecord(record, ++sequence, settings)))) dropped.inc(batch.length);
      await setImmediate();
    }
  };

  teardown.defer(() => flush(false).catch(onError));
  const tick = (): Promise<void> => flush(flushes++ % FLUSHES_PER_GAUGE_READING === 0);
  teardown.use(periodically(tick, { clock: systemClock, intervalMs: FLUSH_INTERVAL, onError }));
  if (settings.serialization !== 'statsd') teardown.use(tapLog(log, add));
  metrics.onTiming = (name, labels, ms) => add(sample('timer', name, labels, ms));
  return teardown;
}
