import { Code, errorMessage, KilnError, quote } from '../../../lib/errors.ts';
import { expandScopeTemplate, type ScopeTemplate } from '../../../protocol/scope.ts';
import type { Identity } from '../identity.ts';
import type { Role } from '../roles.ts';

/** What a token or a provider's userinfo says about a caller. */
export type Claims = Readonly<Record<string, unknown>>;

/** The name of a claim, and the patterns of which one must match it. */
export type ClaimCondition = readonly [claim: string, patterns: readonly string[]];

/** Gives a role, and perhaps a cache scope, to the callers whose claims meet all of its conditions. */
export interface ClaimRule {
  readonly claims: readonly ClaimCondition[];
  readonly role: Role;
  readonly scope?: ScopeTemplate;
}

const PLACEHOLDER = /\{([^{}]+)\}/g;
const MAX_NAME_LENGTH = 512;

/**
 * Reads a claim. A dot in `path` leads into an object, as in `realm_access.roles`, unless it is part of a claim's own
 * name, as the first one is in `kubernetes.io.namespace`.
 */
export function readClaim(claims: unknown, path: string): unknown {
  if (typeof claims !== 'object' || claims === null || Array.isArray(claims)) return undefined;
  const readOwn = (key: string): unknown => (Object.hasOwn(claims, key) ? (claims as Claims)[key] : undefined);
  let value = readOwn(path);
  for (let dot = path.indexOf('.'); value === undefined && dot > 0; dot = path.indexOf('.', dot + 1)) {
    value = readClaim(readOwn(path.slice(0, dot)), path.slice(dot + 1));
  }
  return value ?? undefined;
}

/** Returns a claim's value as text, or each of its values if it is a list. */
export function readClaimValues(claims: Claims, path: string): string[] {
  return [readClaim(claims, path)]
    .flat()
    .filter((value) => ['string', 'number', 'boolean'].includes(typeof value))
    .map(String);
}

export function meetsConditions(claims: Claims, conditions: readonly ClaimCondition[]): boolean {
  return conditions.every(([claim, patterns]) =>
    readClaimValues(claims, claim).some((value) => patterns.some((pattern) => matchesWhole(pattern, value))),
  );
}

/** Whether a pattern matches the whole of a value. `*` stands for any text, and all else for itself. */
function matchesWhole(pattern: string, value: string): boolean {
  const [first = '', ...middle] = pattern.split('*');
  const last = middle.pop();
  if (last === undefined) return value === pattern;
  if (!value.startsWith(first)) return false;
  let position = first.length;
  for (const part of middle) {
    const found = value.indexOf(part, position);
    if (found < 0) return false;
    position = found + part.length;
  }
  return value.length - last.length >= position && value.endsWith(last);
}

/** Lists the claims that a template such as `pr/{repository}/{ref}` names. */
export function listPlaceholders(template: string): string[] {
  return [...template.matchAll(PLACEHOLDER)].map(([, claim]) => claim as string);
}

/** Fills in the template of a caller's name. Throws PERMISSION_DENIED if a claim is missing, or the name is unusable. */
export function expandCallerName(template: string, claims: Claims): string {
  const name = template.replace(PLACEHOLDER, (_, claim: string) => {
    const value = readClaim(claims, claim);
    if ((typeof value === 'string' && value !== '') || typeof value === 'number') return String(value);
    throw accessDenied(`the claim ${quote(claim)}, which names the caller, is missing`);
  });
  // Control and format characters could make one name look like another.
  if (name.length <= MAX_NAME_LENGTH && !/[\p{Cc}\p{Cf}\p{Cs}]/u.test(name)) return name;
  throw accessDenied(`the name ${quote(name)} is over ${MAX_NAME_LENGTH} characters long, or has invisible characters`);
}

/** Returns the role and the scope that a rule gives. Throws PERMISSION_DENIED if a claim for the scope is missing. */
export function applyRule({ role, scope }: ClaimRule, claims: Claims): Pick<Identity, 'role' | 'scope'> {
  if (scope === undefined) return { role };
  const values = Object.fromEntries(listPlaceholders(scope).map((claim) => [claim, readClaim(claims, claim)]));
  try {
    return { role, scope: expandScopeTemplate(scope, values) };
  } catch (error) {
    throw accessDenied(`the rule that matches cannot be applied: ${errorMessage(error)}`);
  }
}

export function accessDenied(problem: string): KilnError {
  return new KilnError(Code.PERMISSION_DENIED, problem);
}
