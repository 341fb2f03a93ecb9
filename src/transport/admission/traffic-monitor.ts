import { Code, type KilnError } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import type { Labels } from '../../lib/telemetry/metrics.ts';
import type { CounterSeries } from '../../lib/telemetry/series.ts';
import type { Telemetry } from '../../lib/telemetry/telemetry.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { createTrafficClasses, type LoadLimits, type TrafficClassName } from './allowances.ts';
import type { TrafficClass } from './traffic-class.ts';

export interface EndedCall {
  readonly method: string;
  readonly code: Code;
  readonly ms: number;
  readonly bytesIn: number;
  readonly bytesOut: number;
}

/** The metric series of one method. They are looked up once, so that recording a call hashes no labels. */
interface MethodSeries {
  readonly callsByCode: CounterSeries[];
  readonly bytesIn: CounterSeries;
  readonly bytesOut: CounterSeries;
  readonly observeDuration: (ms: number) => void;
}

/** The bucket bounds of the duration histogram, in milliseconds. */
const DURATION_BOUNDS = [0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, SECOND, 5 * SECOND, 30 * SECOND, 5 * MINUTE];
const REJECTION_LOG_INTERVAL = 10 * SECOND;

/** Holds a server's traffic classes, which all of its ports share, and records metrics for the calls that end. */
export class TrafficMonitor {
  readonly classes: Readonly<Record<TrafficClassName, TrafficClass>>;
  readonly #log: Logger;
  readonly #requests: (labels: Labels<'method' | 'code'>) => CounterSeries;
  readonly #bytes: (labels: Labels<'method' | 'direction'>) => CounterSeries;
  readonly #durations: (labels: Labels<'method'>) => (ms: number) => void;
  readonly #series = new Map<string, MethodSeries>();
  readonly #rejectionLoggedAt = new Map<Code, number>();

  constructor(limits: LoadLimits, { log, metrics }: Telemetry) {
    this.classes = createTrafficClasses(limits);
    this.#log = log;
    this.#requests = metrics.counterSeries({
      name: 'kiln_requests_total',
      help: 'Completed gRPC calls and HTTP requests, by gRPC status code.',
      labels: ['method', 'code'],
    });
    this.#bytes = metrics.counterSeries({
      name: 'kiln_transferred_bytes_total',
      help: 'Bytes of gRPC messages and HTTP bodies received and sent.',
      labels: ['method', 'direction'],
    });
    this.#durations = metrics.timerSeries(
      { name: 'kiln_request_duration_seconds', help: 'Duration of gRPC calls and HTTP requests.', labels: ['method'] },
      DURATION_BOUNDS,
    );
    const addGauge = (name: `kiln_${string}`, help: string, read: (trafficClass: TrafficClass) => number): void =>
      metrics.gauge({ name, help, labels: ['lane'] }, () =>
        Object.entries(this.classes).map(([name, trafficClass]) => [{ lane: name }, read(trafficClass)]),
      );
    addGauge(
      'kiln_requests_in_flight',
      'Calls in progress, which the limits concurrent-calls, waiting-calls and monitoring-calls bound.',
      ({ calls }) => calls,
    );
    addGauge('kiln_buffered_bytes', 'Memory held by calls, which --limit buffered-bytes bounds.', ({ bytes }) => bytes);
  }

  record({ method, code, ms, bytesIn, bytesOut }: EndedCall): void {
    const series = this.#series.get(method) ?? this.#addSeries(method);
    series.callsByCode[code] ??= this.#requests({ method, code: Code[code] ?? 'UNKNOWN' });
    series.callsByCode[code].value++;
    series.bytesIn.value += bytesIn;
    series.bytesOut.value += bytesOut;
    series.observeDuration(ms);
  }

  /**
   * Logs a rejected call. One build with a wrong key causes thousands of rejections, so each status code gets one
   * warning per interval, and the rest are logged at debug level.
   */
  logRejection(method: string, peer: string, { code, message }: KilnError): void {
    const now = performance.now();
    const isDue = now >= (this.#rejectionLoggedAt.get(code) ?? Number.NEGATIVE_INFINITY) + REJECTION_LOG_INTERVAL;
    if (isDue) this.#rejectionLoggedAt.set(code, now);
    this.#log[isDue ? 'warn' : 'debug']({ method, peer, code: Code[code] }, `a call was refused: ${message}`);
  }

  #addSeries(method: string): MethodSeries {
    const series = {
      callsByCode: [],
      bytesIn: this.#bytes({ method, direction: 'in' }),
      bytesOut: this.#bytes({ method, direction: 'out' }),
      observeDuration: this.#durations({ method }),
    };
    this.#series.set(method, series);
    return series;
  }
}
