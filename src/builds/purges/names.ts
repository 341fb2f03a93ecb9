import { computeNamedKey } from '../../cache/services/named-entries.ts';
import type { ResultOrigin } from '../../cache/services/provenance.ts';
import { invalidArgument, quote } from '../../lib/errors.ts';
import { formatDigest } from '../../protocol/digest.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { parseScope } from '../../protocol/scope.ts';
import { extractBuildId } from '../build-ids.ts';
import { toStorableText } from '../tables.ts';
import type { Purge, PurgeKind } from './views.ts';

/*
 * A rule name, such as `caller key:ci`, joins purges to results. A purge covers a result if they share a name, and the
 * result was written no later than the purge's cutoff.
 */

export type PurgeSubject = Pick<Purge, 'kind' | 'value'>;

export const PURGE_KINDS: readonly PurgeKind[] = ['entry', 'invocation', 'caller', 'scope', 'all'];
/** The subject of a purge that covers every result written before it, and its rule name. */
export const ALL_RESULTS = { kind: 'all', value: '*' } as const;
export const ALL_RESULTS_NAME = 'all *';
/** A purge that makes up for those lost in a restore is made under this name, which no caller has. */
export const RESTORE_CALLER = 'restore';
const CALLER_PREFIX = /^(key|jwt|sso|oidc|headers|cert):/;

export function parsePurgeSubject(request: { kind: string; value: string }): PurgeSubject {
  const { value } = request;
  const kind = PURGE_KINDS.find((known) => known === request.kind);
  if (!kind) throw invalidArgument('kind', `${quote(request.kind)} is not one of ${PURGE_KINDS.join(', ')}`);
  if (kind === 'all') {
    if (value === '' || value === ALL_RESULTS.value) return ALL_RESULTS;
    throw invalidArgument('value', 'the kind "all" takes no value');
  }
  // `toStorableText` changes a value that is too long, or that has a character which the database cannot store.
  if (value === '' || value !== toStorableText(value)) throw invalidArgument(kind, 'expected 1 to 512 characters');
  if (kind === 'scope') return { kind, value: parseScope(value) };
  if (kind !== 'entry') return { kind, value: kind === 'invocation' ? extractBuildId(value) : value };
  const [text = '', scope] = splitEntryValue(value);
  // A user of the HTTP cache knows only the hash. Matching ignores the size, so a bare hash gets a placeholder size.
  const digest = formatDigest(parseDigestText(/^[0-9a-f]+$/.test(text) ? `${text}/1` : text, kind));
  return { kind, value: scope === undefined ? digest : `${digest}@${parseScope(scope)}` };
}

/** Splits `DIGEST` or `DIGEST@SCOPE`. */
function splitEntryValue(value: string): (string | undefined)[] {
  return value.split(/@(.*)/s);
}

/** An entry's alias is for the derived key under which the HTTP cache may have stored its result. */
export function computeRuleNames({ kind, value }: PurgeSubject): { name: string; alias: string } {
  if (kind !== 'entry') return { name: `${kind} ${value}`, alias: '' };
  const [digest = '', scope] = splitEntryValue(value);
  const { fn, hash } = parseDigestText(digest, 'entry');
  // Only the key's digest is needed, which its instance and its scope do not affect.
  const derived = computeNamedKey({ instance: '', scope: undefined }, fn, 'result', hash).digest.hash;
  return { name: formatEntryName(hash, scope), alias: formatEntryName(derived, scope) };
}

export function formatEntryName(hash: string, scope?: string): string {
  return scope ? `entry ${hash}@${scope}` : `entry ${hash}`;
}

/**
 * Lists the names of the result that is stored under `hash`. For remote execution, the origin names the worker too. A
 * cache scope's result goes by the hash that clients know, and not by that of its derived key.
 */
export function listResultNames(hash: string, origin: Partial<ResultOrigin> | undefined): string[] {
  const actionHash = origin?.actionHash || hash;
  const names = [ALL_RESULTS_NAME, formatEntryName(actionHash)];
  if (origin?.scope) names.push(formatEntryName(actionHash, origin.scope), `scope ${origin.scope}`);
  if (origin?.invocation) names.push(`invocation ${origin.invocation}`);
  if (origin?.caller) names.push(...listCallerNames(origin.caller));
  if (origin?.worker) names.push(...listCallerNames(origin.worker));
  return names;
}

/**
 * A caller's name starts with how it authenticated, as in `key:ci`. A purge of `ci` also covers `key:ci`. Otherwise an
 * admin who omitted the prefix would think that the cache was clean.
 */
export function listCallerNames(caller: string): string[] {
  const bare = caller.replace(CALLER_PREFIX, '');
  return bare === caller ? [`caller ${caller}`] : [`caller ${caller}`, `caller ${bare}`];
}

/** A purge of an invocation has no cutoff, because a build that is purged while it runs keeps writing. */
export function getCutoff({ kind, at }: Pick<Purge, 'kind' | 'at'>): number {
  return kind === 'invocation' ? Number.POSITIVE_INFINITY : at;
}
