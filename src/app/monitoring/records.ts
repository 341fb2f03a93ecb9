import { create, type MessageInitShape, toBinary, toJsonString } from '@bufbuild/protobuf';
import { timestampFromMs } from '@bufbuild/protobuf/wkt';
import type { Labels } from '../../lib/telemetry/metrics.ts';
import { SECOND } from '../../lib/units.ts';
import {
  BusMessageSchema,
  LogRecord_Level as Level,
  MetricRecord_Type as Type,
} from '../../protocol/proto/monitoring.ts';

export interface MetricSample {
  readonly type: 'counter' | 'gauge' | 'timer';
  readonly name: string;
  readonly tags: Labels;
  /** For a counter, this is the increase since the last sample. For a timer, it is in milliseconds. */
  readonly value: number;
  /** When the sample was taken, in milliseconds since the epoch. */
  readonly at: number;
}

/** A record for the monitoring bus, BuildGrid's name for its telemetry stream: a sample, or a log line as JSON. */
export type BusRecord = MetricSample | string;

export interface BusRecordFormat {
  readonly serialization: 'statsd' | 'json' | 'binary';
  /** The StatsD dialect in which a sample's tags are written. `none` leaves them out. */
  readonly tagFormat: 'none' | 'influx-statsd' | 'dogstatsd' | 'graphite';
}

const STATSD_TYPES = { counter: 'c', gauge: 'g', timer: 'ms' };
const LEVELS: Record<string, Level> = { debug: Level.DEBUG, info: Level.INFO, warn: Level.WARNING, error: Level.ERROR };

/**
 * Encodes a record as BuildGrid does: as a StatsD line, a `BusMessage` in JSON on one line, or a binary `BusMessage`
 * after its little-endian 32-bit length. StatsD cannot carry a log line, so that encodes to nothing.
 */
export function encodeBusRecord(
  record: BusRecord,
  sequence: number,
  { serialization, tagFormat }: BusRecordFormat,
): Buffer {
  if (serialization === 'statsd')
    return Buffer.from(typeof record === 'string' ? '' : formatStatsdLine(record, tagFormat));
  const message = create(BusMessageSchema, { sequenceNumber: BigInt(sequence), record: toRecordField(record) });
  if (serialization === 'json') return Buffer.from(`${toJsonString(BusMessageSchema, message)}\n`);
  const bytes = toBinary(BusMessageSchema, message);
  const framed = Buffer.concat([Buffer.alloc(4), bytes]);
  framed.writeUInt32LE(bytes.length);
  return framed;
}

function formatStatsdLine({ type, name, tags, value }: MetricSample, format: BusRecordFormat['tagFormat']): string {
  const pairs = Object.entries(format === 'none' ? {} : tags)
    .filter(([, text]) => text !== '')
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map((pair) => pair.map(sanitize));
  const measurement = `${Math.round(value * 1000) / 1000}|${STATSD_TYPES[type]}`;
  if (format === 'dogstatsd' && pairs.length > 0) {
    return `${sanitize(name)}:${measurement}|#${pairs.map((pair) => pair.join(':')).join(',')}\n`;
  }
  const taggedName = [sanitize(name), ...pairs.map((pair) => pair.join('='))].join(format === 'graphite' ? ';' : ',');
  return `${taggedName}:${measurement}\n`;
}

/** Replaces characters that could be taken for delimiters, since StatsD has no escape syntax. */
function sanitize(text: string): string {
  return text.replace(/[^\w./*-]/g, '_');
}

function toRecordField(record: BusRecord): MessageInitShape<typeof BusMessageSchema>['record'] {
  if (typeof record === 'string') {
    const { time, level, msg: message, ...fields } = JSON.parse(record);
    const metadata = Object.entries(fields).map(([key, value]) => [
      key,
      typeof value === 'string' ? value : JSON.stringify(value),
    ]);
    const creationTimestamp = timestampFromMs(Date.parse(time));
    const value = {
      creationTimestamp,
      domain: 'kiln',
      level: LEVELS[level],
      message,
      metadata: Object.fromEntries(metadata),
    };
    return { case: 'logRecord', value };
  }
  const { type, name, tags, value, at } = record;
  const duration = { seconds: BigInt(Math.floor(value / SECOND)), nanos: Math.floor((value % SECOND) * 1e6) };
  const dataByType = {
    counter: { type: Type.COUNTER, data: { case: 'count', value } },
    gauge: { type: Type.GAUGE, data: { case: 'value', value } },
    timer: { type: Type.TIMER, data: { case: 'duration', value: duration } },
  } as const;
  return {
    case: 'metricRecord',
    value: { creationTimestamp: timestampFromMs(at), name, metadata: tags, ...dataByType[type] },
  };
}
