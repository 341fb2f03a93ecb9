import type { Kysely } from 'kysely';
import { compareUtf8 } from '../../lib/bytes.ts';
import { quote } from '../../lib/errors.ts';
import type { Size } from '../../protocol/estimates.ts';
import { IMAGE, matchesImage, type Property, RUNNER } from '../../protocol/platform.ts';
import { describeSize, holds, isSize, ONE_SLOT, sizeIn } from './sizes.ts';
import type { ExecutionTables } from './tables.ts';

/** Equal sets of properties give equal text, so the queue can be indexed by it. */
export function encodeProperties(properties: readonly Property[]): string {
  return `[${[...new Set(properties.map(encodeProperty))].sort(compareUtf8).join(',')}]`;
}

/**
 * What one worker offers. It fits a platform if it has every property, compared exactly unless it offers a pattern of
 * images, and is large enough. A runner fits only runs.
 */
export class Offer {
  readonly size: Size | undefined;
  readonly #properties: ReadonlySet<string>;
  readonly #images: readonly string[];

  constructor(encoded: string) {
    const properties = decodeProperties(encoded);
    this.size = sizeIn(encoded);
    this.#properties = new Set(properties.map(encodeProperty));
    this.#images = properties.filter(([name]) => name === IMAGE).map(([, pattern]) => pattern);
  }

  has(property: Property): boolean {
    const [name, value] = property;
    if (name === IMAGE) return this.#images.some((pattern) => matchesImage(pattern, value));
    return this.#properties.has(encodeProperty(property));
  }

  hasAll(wanted: readonly Property[]): boolean {
    return (
      this.has(RUNNER) === isForRunner(wanted) && wanted.every((property) => isSize(property) || this.has(property))
    );
  }

  fits(platform: string): boolean {
    const size = sizeIn(platform);
    return this.hasAll(decodeProperties(platform)) && (!size || !this.size || holds(this.size, size));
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
  const wanted = decodeProperties(platform).filter((property) => !isSize(property));
  const tooSmall = all.flatMap((offer) => (offer.hasAll(wanted) && offer.size) || []);
  if (tooSmall.length > 0) return { properties: [], description: tooLarge(sizeIn(platform) ?? ONE_SLOT, tooSmall) };
  const offers = all.filter((offer) => offer.has(RUNNER) === isForRunner(wanted));
  if (isForRunner(wanted) && offers.length === 0) return { properties: [], description: 'no runner is connected' };
  if (wanted.length === 0) return { properties: [], description: 'no worker is connected' };
  const unoffered = wanted.filter((property) => !offers.some((offer) => offer.has(property)));
  const properties = (unoffered.length > 0 ? unoffered : wanted).map(([name, value]) => `${name}=${value}`);
  const list = properties.map(quote).join(', ');
  const description = unoffered.length > 0 ? `no worker offers ${list}` : `no one worker offers all of ${list}`;
  return { properties, description };
}

function tooLarge(size: Size, workers: readonly Size[]): string {
  const share = ({ cpus, memoryBytes }: Size): number => Math.min(cpus / size.cpus, memoryBytes / size.memoryBytes);
  const nearest = workers.reduce((best, worker) => (share(worker) > share(best) ? worker : best));
  return `no worker is large enough for an estimate of ${describeSize(size)}; the nearest has ${describeSize(nearest)}`;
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
