import { invalidArgument, quote } from '../lib/errors.ts';

/**
 * The name of a cache scope, such as `user/alice`. A credential that has a scope reads the shared results and those of
 * its scope, and writes only to its scope. Names are compared exactly, and one scope never contains another.
 */
export type Scope = string & { readonly __brand: 'Scope' };

const MAX_SCOPE_LENGTH = 256;
const SEGMENT = /^(?:[\w.@+:=-]|%[0-9A-F]{2})+$/;
const NEEDS_ESCAPE = /[^\w.@+:=-]/gu;
const PLACEHOLDER = /\{([\w.:-]+)\}/g;
const SCOPE_RULE = 'use letters, digits and _ . @ + : = - in parts that are separated by /, such as user/alice';

/** Validates the name of a scope. It changes nothing, so two different names are always two scopes. */
export function parseScope(name: string, field = 'scope'): Scope {
  if (name.length > MAX_SCOPE_LENGTH) {
    throw invalidArgument(field, `${quote(name)} is too long for a scope; use at most ${MAX_SCOPE_LENGTH} characters`);
  }
  if (name.split('/').every((segment) => SEGMENT.test(segment))) return name as Scope;
  throw invalidArgument(field, `${quote(name)} is not a valid scope; ${SCOPE_RULE}`);
}

/** A scope's name with `{placeholders}` in it, such as `pr/{repository}/{number}`. */
export type ScopeTemplate = string & { readonly __brand: 'ScopeTemplate' };

/**
 * Validates a template. Its first part must be fixed, so that no value can choose a scope of another kind. Each other
 * part has at most one placeholder, because `{a}-{b}` would give one name for two different pairs of values.
 */
export function parseScopeTemplate(template: string, field = 'scope'): ScopeTemplate {
  const fail = (problem: string): never => {
    throw invalidArgument(field, `${quote(template)} is not a valid template for a scope; ${problem}`);
  };
  if (template.length > MAX_SCOPE_LENGTH) fail(`use at most ${MAX_SCOPE_LENGTH} characters`);
  for (const [index, segment] of template.split('/').entries()) {
    const placeholders = segment.match(PLACEHOLDER)?.length ?? 0;
    if (index === 0 && placeholders > 0) fail('start it with a fixed part, as in user/{name}');
    if (placeholders > 1) fail('separate its placeholders with /, so that different values give different scopes');
    if (!SEGMENT.test(segment.replace(PLACEHOLDER, 'x'))) fail(SCOPE_RULE);
  }
  return template as ScopeTemplate;
}

/**
 * Fills in a template from `values`, such as a token's claims. Each value is percent-encoded, so different values give
 * different scopes: `acme/app` becomes `acme%2Fapp`. Throws INVALID_ARGUMENT if a value is missing or unusable. The
 * caller must then refuse the credential, and never let it in without a scope.
 */
export function expandScopeTemplate(template: ScopeTemplate, values: Readonly<Record<string, unknown>>): Scope {
  const name = template.replace(PLACEHOLDER, (_, key: string) => {
    const value = Object.hasOwn(values, key) ? values[key] : undefined;
    const text = Number.isSafeInteger(value) ? String(value) : value;
    // Every lone surrogate has the same UTF-8 encoding, so text that has one could not be told apart.
    if (typeof text === 'string' && text !== '' && !/\p{Surrogate}/u.test(text)) return escapeValue(text);
    const problem = value === undefined ? 'is missing' : 'is empty, or is neither text nor a whole number';
    throw invalidArgument('scope', `${quote(template)} needs a value for ${quote(key)}, which ${problem}`);
  });
  return parseScope(name);
}

function escapeValue(text: string): string {
  return text.replace(NEEDS_ESCAPE, (character) =>
    Buffer.from(character).toString('hex').toUpperCase().replace(/../g, '%$&'),
  );
}
