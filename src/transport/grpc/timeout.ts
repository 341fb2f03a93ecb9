import { HOUR, MINUTE, SECOND } from '../../lib/units.ts';

const UNITS: Record<string, number> = { H: HOUR, M: MINUTE, S: SECOND, m: 1, u: 1e-3, n: 1e-6 };

/** Parses the `grpc-timeout` header into milliseconds. Returns undefined, meaning no deadline, if it is malformed. */
export function parseGrpcTimeout(text: string): number | undefined {
  const [, amount, unit] = /^(\d{1,20})([HMSmun])$/.exec(text) ?? [];
  return unit ? Number(amount) * (UNITS[unit] as number) : undefined;
}
