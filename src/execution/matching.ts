import type { Kysely } from 'kysely';
import { compareUtf8 } from '../core/bytes.ts';
import { quote } from '../core/errors.ts';
import type { Property } from '../core/platform.ts';
import { RUNNER } from '../core/run-settings.ts';
import type { ExecutionTables } from './tables.ts';

/** Equal sets of properties give equal text, so the queue can be indexed by it. */
export function encodeProperties(properties: readonly Property[]): string {
  return `[${[...new Set(properties.map(encodeProperty))].sort(compareUtf8).join(',')}]`;
}

/** What one worker offers. It fits a platform if it has every property, compared exactly. A runner fits only runs. */
export class Offer {
  readonly #properties: ReadonlySet<string>;

  constructor(encoded: string) {
    this.#properties = new Set(decodeProperties(encoded).map(encodeProperty));
  }

  has(property: Property): boolean {
    return this.#properties.has(encodeProperty(property));
  }

  fits(platform: string): boolean {
    const wanted = decodeProperties(platform);
    return this.has(RUNNER) === isForRunner(wanted) && wanted.every((property) => this.has(property));
  }
}

export async function presentOffers(query: Kysely<ExecutionTables>, pool: string): Promise<Offer[]> {
  const rows = await query
    .selectFrom('kiln_sessions')
    .select('properties')
    .distinct()
    .where('pool', '=', pool)
    .where('closed_reason', 'is', null)
    .execute();
  return rows.map(({ properties }) => new Offer(properties));
}

export interface Mismatch {
  /** `NAME=VALUE`, for each property that is to blame. */
  readonly properties: string[];
  readonly description: string;
}

/** Why none of the workers can run a job, or undefined if one can. */
export function findMismatch(platform: string, all: readonly Offer[]): Mismatch | undefined {
  if (all.some((offer) => offer.fits(platform))) return undefined;
  const wanted = decodeProperties(platform);
  const offers = all.filter((offer) => offer.has(RUNNER) === isForRunner(wanted));
  if (isForRunner(wanted) && offers.length === 0) return { properties: [], description: 'no runner is connected' };
  if (wanted.length === 0) return { properties: [], description: 'no worker is connected' };
  const unoffered = wanted.filter((property) => !offers.some((offer) => offer.has(property)));
  const properties = (unoffered.length > 0 ? unoffered : wanted).map(([name, value]) => `${name}=${value}`);
  const list = properties.map(quote).join(', ');
  const description = unoffered.length > 0 ? `no worker offers ${list}` : `no one worker offers all of ${list}`;
  return { properties, description };
}

function isForRunner(platform: readonly Property[]): boolean {
  return platform.some(([name]) => name === RUNNER[0]);
}

function encodeProperty(property: Property): string {
  return JSON.stringify(property);
}

export function decodeProperties(encoded: string): Property[] {
  return JSON.parse(encoded);
}
