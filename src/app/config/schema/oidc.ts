import { quote } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { formatExactDuration, HOUR, MINUTE } from '../../../lib/units.ts';
import {
  dictionaryType,
  durationType,
  listType,
  mappingType,
  optional,
  type ReportProblem,
  required,
  withDefault,
} from '../../../lib/yaml/collections.ts';
import { booleanType, enumType, existingFileType, scalarType, stringType } from '../../../lib/yaml/scalars.ts';
import { parseScopeTemplate } from '../../../protocol/scope.ts';
import type { ClaimRule } from '../../../transport/auth/oidc/claims.ts';
import { isSecureUrl } from '../../../transport/auth/oidc/fetch.ts';
import { findOpenRuleProblem, isGoogle, isMultiTenantEntra } from '../../../transport/auth/oidc/known-issuers.ts';
import { assertRoleTakesScope, ROLES } from '../../../transport/auth/roles.ts';

/* The schemas of `authorization.oidc`, for users, and of `authorization.trusted-issuers`, for CI providers. */

const RECHECK_INTERVAL = 15 * MINUTE;
/** Kiln sets these parameters of an authorization request itself. */
const RESERVED_PARAMETER = /^(?:client_id|redirect_uri|response_(?:type|mode)|scope|state|nonce|code_challenge.*)$/;

const secureUrlType = scalarType('an HTTPS URL', (text) => {
  const url = URL.parse(text);
  if (!url || !isSecureUrl(url))
    throw new Error('expected a URL that starts with https://, or with http:// on loopback');
  if (url.username || url.password) throw new Error('remove the user and password from this URL');
  return text;
});

const nonEmptyType = scalarType('text', (text) => {
  if (text.trim() === '') throw new Error('expected some text, but the value is empty');
  return text;
});
const oneOrMoreType = listType(nonEmptyType, { orOne: true, min: 1 });

const RULE_FIELDS = {
  // A claim with no value is kept, as one with no patterns. Leaving it out would widen the rule.
  claims: withDefault(
    dictionaryType(oneOrMoreType, []),
    [],
    'Claims that must all match, each with a pattern or a list of them. A pattern matches a whole value, and `*` in it stands for any text.',
  ),
  role: required(enumType(...ROLES), 'The [role](security.md#roles) that the rule gives.'),
  scope: optional(
    scalarType('a template', (text) => parseScopeTemplate(text)),
    'The [cache scope](scopes.md) that the rule confines the caller to, with claims in braces.',
  ),
};

function checkRule({ claims, role, scope }: ClaimRule, report: ReportProblem): void {
  for (const [claim, patterns] of claims) {
    if (patterns.length === 0) report(`the claim ${quote(claim)} has no value to match`, 'claims');
  }
  const problem = scope && tryOrError(() => assertRoleTakesScope(role));
  if (problem) report(problem.message, 'scope');
}

function checkIssuer(issuer: string, report: ReportProblem): void {
  if (issuer.includes('/.well-known/'))
    report('give the issuer itself, without /.well-known/ and what follows', 'issuer');
  if (isMultiTenantEntra(issuer)) {
    report('anyone can sign in at this issuer; use https://login.microsoftonline.com/TENANT_ID/v2.0', 'issuer');
  }
}

const userRuleType = mappingType({
  fields: {
    group: optional(oneOrMoreType, 'The user must be in one of these groups.'),
    email: optional(
      oneOrMoreType,
      'The user must have one of these addresses, and the provider must have verified it.',
    ),
    domain: optional(
      oneOrMoreType,
      "The user's verified address must be in one of these domains. With Google, this is the hosted domain.",
    ),
    everyone: withDefault(
      booleanType,
      false,
      'With `yes`, the rule needs no condition: it matches whomever the provider signs in.',
    ),
    ...RULE_FIELDS,
  },
  // Ignoring a condition or a scope that has no value would widen the rule.
  emptyKeys: 'error',
  check(rule, report) {
    checkRule(rule, report);
    const hasCondition = Boolean(rule.group ?? rule.email ?? rule.domain) || rule.claims.length > 0;
    if (!hasCondition && !rule.everyone) report('a rule needs group, email, domain or claims, or else everyone: yes');
    if (hasCondition && rule.everyone) report('a rule for everyone cannot have a condition too', 'everyone');
  },
});

export const oidcSection = mappingType({
  fields: {
    issuer: required(
      secureUrlType,
      "The provider's issuer URL, under which it has `/.well-known/openid-configuration`.",
    ),
    clientId: required(nonEmptyType, "Kiln's client id at the provider."),
    clientSecretFile: optional(
      existingFileType,
      'A file that holds the client secret. It is read again when it changes.',
    ),
    clientSecret: optional(
      nonEmptyType,
      'The client secret, as in `!expand-vars $NAME`. With no secret, Kiln is a public client.',
    ),
    clientAuth: optional(
      enumType('basic', 'post'),
      'How the client secret is sent. The default is `post` if the provider offers it.',
    ),
    displayName: optional(nonEmptyType, "The provider's name on the sign-in button."),
    nameClaim: optional(
      nonEmptyType,
      'The claim that names a user. The default is `email`, or `preferred_username` with Entra.',
    ),
    groupsClaim: withDefault(
      nonEmptyType,
      'groups',
      "The claim that holds a user's groups, such as `realm_access.roles`.",
    ),
    rules: required(
      listType(userRuleType, { min: 1 }),
      'The first rule that matches gives the role. A user who matches none is refused.',
    ),
    requestScopes: optional(
      listType(nonEmptyType),
      'The OAuth scopes to ask for, besides `openid`. The default is `email` and `profile`, with `offline_access` and `groups` if the provider offers them.',
    ),
    requestParameters: withDefault(
      dictionaryType(stringType, ''),
      [],
      'Further parameters of the authorization request. An empty value removes one that Kiln would send, such as `prompt`.',
    ),
    recheckInterval: withDefault(
      durationType(),
      RECHECK_INTERVAL,
      'How long Kiln relies on what the provider said about a user, before it asks again.',
      formatExactDuration(RECHECK_INTERVAL),
    ),
    outageGrace: withDefault(
      durationType(0),
      HOUR,
      'How much longer it does so while the provider cannot be asked.',
      '1h',
    ),
    lifetimeWithoutRefresh: withDefault(
      durationType(),
      HOUR,
      'How long a session lasts if the provider gives no refresh token.',
      '1h',
    ),
  },
  check({ issuer, clientSecret, clientSecretFile, requestParameters, rules }, report) {
    checkIssuer(issuer, report);
    if (clientSecret && clientSecretFile)
      report('set client-secret or client-secret-file, but not both', 'client-secret');
    for (const [name] of requestParameters) {
      if (RESERVED_PARAMETER.test(name)) report(`Kiln sets the parameter ${name} itself`, 'request-parameters');
    }
    if (!isGoogle(issuer)) return;
    if (rules.some(({ group }) => group)) report('Google sends no groups; match users by email or domain', 'rules');
    else if (rules.some(({ email, domain, claims }) => !email && !domain && findOpenRuleProblem(issuer, claims))) {
      report('anyone can get a Google account, so each rule needs email or domain', 'rules');
    }
  },
});

const issuerNameType = scalarType('a name', (text) => {
  if (/^[a-z0-9][a-z0-9._-]{0,39}$/.test(text)) return text;
  throw new Error(`expected 1 to 40 lower-case letters, digits and . _ -, not ${quote(text)}`);
});

export const trustedIssuerType = mappingType({
  fields: {
    name: required(issuerNameType, "A short name for the issuer. Its callers' names are `oidc:NAME:CALLER`."),
    issuer: required(nonEmptyType, "Exactly what the issuer's tokens have in the claim `iss`."),
    audience: required(oneOrMoreType, "A token must name one of these audiences. Use this server's own URL."),
    jwksUrl: optional(secureUrlType, "The address of the issuer's keys. The default is found by discovery."),
    jwksFile: optional(
      existingFileType,
      "A file that holds the issuer's keys instead. It is read again when it changes.",
    ),
    caller: withDefault(nonEmptyType, '{sub}', "The rest of a caller's name, with claims in braces.", '`{sub}`'),
    rules: required(
      listType(mappingType({ fields: RULE_FIELDS, emptyKeys: 'error', check: checkRule }), { min: 1 }),
      'The first rule that matches gives the role. A token that matches none is refused.',
    ),
  },
  check({ issuer, jwksUrl, jwksFile, rules }, report) {
    checkIssuer(issuer, report);
    if (jwksUrl && jwksFile) report('set jwks-url or jwks-file, but not both', 'jwks-file');
    const url = URL.parse(issuer);
    if (!jwksUrl && !jwksFile && !(url && isSecureUrl(url))) {
      report('discovery needs an issuer that starts with https://; otherwise set jwks-url or jwks-file', 'issuer');
    }
    for (const [index, { claims }] of rules.entries()) {
      const problem = findOpenRuleProblem(issuer, claims);
      if (problem) report(`rule ${index + 1}: ${problem}`, 'rules');
    }
  },
});

/** Checks that `oidc` and `trusted-issuers` suit the method of their section, and that no issuer is listed twice. */
export function checkOidcKeys(
  section: { method: string; hasProvider: boolean; issuers: readonly Record<'name' | 'issuer', string>[] },
  report: ReportProblem,
): void {
  const { method, hasProvider, issuers } = section;
  const key = hasProvider ? 'oidc' : issuers.length > 0 ? 'trusted-issuers' : undefined;
  if (method === 'oidc' && !key) report('the method oidc needs oidc, trusted-issuers or both', 'method');
  if (key && (method === 'none' || method === 'headers')) {
    report(`${key} would restrict nobody with the method ${method}; use the method oidc`, key);
  }
  for (const field of ['name', 'issuer'] as const) {
    const values = issuers.map((entry) => entry[field]);
    const repeated = values.find((value, index) => values.indexOf(value) < index);
    if (repeated)
      report(`two entries have the ${field} ${quote(repeated)}; merge them, or change one`, 'trusted-issuers');
  }
}
