import { TrafficClass } from './traffic-class.ts';

/** The limits from which the traffic classes take their allowances. */
export interface LoadLimits {
  readonly concurrentCalls: number;
  readonly waitingCalls: number;
  readonly monitoringCalls: number;
  readonly signInCalls: number;
  readonly bufferedBytes: number;
}

/**
 * The classes that a request is in because of what it does, whoever sends it.
 *
 * - `waiting`: calls that wait for an operation or a download, such as Execute. They hold little memory.
 * - `streams`: log streams and build event streams, which stay open as long as their build, and hold buffers.
 * - `monitoring`: requests for the metrics.
 * - `health`: health watches. They need no credential, so they must not be able to keep the metrics from being read.
 * - `sign-in`: requests to sign in or out. They need no credential either, and may wait for an identity provider.
 */
export type DedicatedClassName = 'waiting' | 'streams' | 'monitoring' | 'health' | 'sign-in';

/**
 * Each traffic class has an allowance of calls and memory to itself, so that none can starve another. In metrics, the
 * label `lane` holds the class's name. A request that has no dedicated class is classified by its caller.
 *
 * - `client`: calls from build clients, most of which are for the cache.
 * - `worker`: workers' calls that a client could also make, such as blob transfers.
 * - `bots`: the calls that only a worker may make, such as those of the Bots service.
 * - `unidentified`: calls whose credentials are still being verified.
 */
export type TrafficClassName = 'client' | 'worker' | 'bots' | 'unidentified' | DedicatedClassName;

export function createTrafficClasses(limits: LoadLimits): Record<TrafficClassName, TrafficClass> {
  const createClass = (maxCalls: number, limitName: string, description: string): TrafficClass =>
    new TrafficClass({ maxCalls, limitName, description, maxBytes: limits.bufferedBytes });
  const createCallerClass = (): TrafficClass =>
    createClass(limits.concurrentCalls, 'concurrent-calls', 'calls in progress');
  return {
    client: createCallerClass(),
    worker: createCallerClass(),
    bots: createCallerClass(),
    unidentified: createCallerClass(),
    waiting: createClass(limits.waitingCalls, 'waiting-calls', 'waiting calls'),
    streams: createClass(limits.waitingCalls, 'waiting-calls', 'log and build event streams'),
    monitoring: createClass(limits.monitoringCalls, 'monitoring-calls', 'requests for metrics'),
    health: createClass(limits.monitoringCalls, 'monitoring-calls', 'health watches'),
    'sign-in': createClass(limits.signInCalls, 'sign-in-calls', 'requests to sign in'),
  };
}
