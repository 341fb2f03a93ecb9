import {
  hideKeysFromReference,
  listType,
  mappingType,
  optional,
  required,
  type SchemaField,
  withDefault,
} from '../../../lib/yaml/collections.ts';
import {
  booleanType,
  enumType,
  existingFileType,
  numberType,
  scalarType,
  stringType,
} from '../../../lib/yaml/scalars.ts';
import { parseProvisionedKey } from '../../../transport/auth/key-format.ts';
import { ANONYMOUS_ROLES, ROLES, type Role } from '../../../transport/auth/roles.ts';
import { aclFileType } from './acl-file.ts';
import { httpUrlType, SQL_USER_FIELDS } from './connections.ts';
import { instanceNameType } from './names.ts';
import { checkOidcKeys, oidcSection, trustedIssuerType } from './oidc.ts';

/*
 * The schema of a config's `authorization` section. Its descriptions are published in docs/config-reference.md. Kiln
 * reads BuildGrid's config format, and "Kiln only" marks what BuildGrid does not have.
 */

const ALGORITHMS = ['hs', 'rs', 'es', 'ps'].flatMap((family) => [256, 384, 512].map((bits) => `${family}${bits}`));
const ONLY_FOR_SERVER = 'it applies only to the method server';

// With `orOne`, a single value is accepted in place of a list.
const stringListType = listType(stringType, { orOne: true });
const instanceListType = listType(instanceNameType, { orOne: true });

const apiKeysType = mappingType({
  fields: SQL_USER_FIELDS,
  check({ sql, connectionString }, report) {
    if (!sql && !connectionString) report('connection-string or sql is required: the database that stores the keys');
  },
});

const provisionedKeyFields = ROLES.map((role) => [role, optional(scalarType('an API key', parseProvisionedKey))]);
const provisionedKeysType = mappingType({
  fields: Object.fromEntries(provisionedKeyFields) as Record<Role, SchemaField<string | undefined>>,
});

export const authorizationSection = mappingType({
  fields: {
    // The method `headers` trusts a proxy to name the caller, in headers such as `x-request-actor`.
    method: required(
      enumType('none', 'keys', 'jwt', 'oidc', 'headers', 'server'),
      'How callers authenticate. `keys` and `oidc` are Kiln only, and `server` is not supported.',
    ),
    apiKeys: optional(
      // The docs list these keys under `!sql-connection`, so they are not repeated for this section.
      hideKeysFromReference(apiKeysType),
      'Kiln only. The database for API keys: `sql`, or the keys of a `!sql-connection`. API keys also work together with `jwt`, `oidc` and `headers`.',
    ),
    provisionedKeys: optional(
      hideKeysFromReference(provisionedKeysType),
      'Kiln only. Maps a role to an API key that you [generated](administration.md#provisioned-keys), which the server stores as it starts.',
    ),
    secret: optional(existingFileType, 'For `jwt`: a file that holds the shared secret or the public key.'),
    algorithm: optional(enumType(...ALGORITHMS), 'For `jwt`: the only algorithm that a token may be signed with.'),
    jwksUrl: optional(
      listType(httpUrlType, { orOne: true, min: 1 }),
      'For `jwt`, instead of `secret`: the URLs of JSON Web Key Sets, which are tried in order.',
    ),
    audience: withDefault(stringListType, [], 'A token must name one of these audiences.'),
    issuer: optional(stringListType, 'Kiln only. A token must come from one of these issuers.'),
    roleClaim: optional(stringType, "Kiln only. The claim that holds a token's role."),
    jwksFetchMinutes: withDefault(
      numberType,
      60,
      'How long to cache a key set. A token with an unknown key ID causes an earlier fetch.',
    ),
    oidc: optional(
      oidcSection,
      'Kiln only. Lets users [sign in](sign-in.md) at an OpenID Connect provider. It works with the methods `keys`, `jwt` and `oidc`.',
    ),
    trustedIssuers: withDefault(
      listType(trustedIssuerType),
      [],
      'Kiln only. The issuers whose [tokens CI jobs may use](sign-in.md#ci-providers-tokens), with the same three methods.',
    ),
    aclConfig: optional(aclFileType, 'An [ACL file](security.md#the-acl-file), which restricts callers by instance.'),
    anonymousRole: optional(enumType(...ANONYMOUS_ROLES), 'Kiln only. The role of a caller with no credential.'),
    allowUnauthenticatedInstances: withDefault(instanceListType, [], 'Instances that need no credential.'),
    allowUnauthorizedInstances: withDefault(
      instanceListType,
      [],
      'The older name of `allow-unauthenticated-instances`.',
    ),
    allowLocalhostRequests: withDefault(
      booleanType,
      false,
      'With `yes`, calls from loopback or a Unix socket need no credential.',
    ),
  },
  // These keys are accepted with a notice, and have no effect.
  ignored: { url: ONLY_FOR_SERVER, 'request-timeout': ONLY_FOR_SERVER, credentials: ONLY_FOR_SERVER },
  // `report` takes a problem and, optionally, the key at which to show it.
  check(
    { method, apiKeys, provisionedKeys, algorithm, secret, jwksUrl, audience, anonymousRole, oidc, trustedIssuers },
    report,
  ) {
    checkOidcKeys({ method, hasProvider: Boolean(oidc), issuers: trustedIssuers }, report);
    if (method === 'server')
      report('the method server is not supported: Kiln has no external authorization; use keys or jwt', 'method');
    if (method === 'keys' && !apiKeys) report('api-keys is required: the database that stores the keys');
    if (provisionedKeys && !apiKeys) report('provisioned-keys needs api-keys: the database that stores the keys');
    if (method === 'none' && apiKeys) report('the method none never checks API keys; use the method keys', 'api-keys');
    if (anonymousRole && (method === 'none' || method === 'headers')) {
      report(`anonymous-role would restrict nobody with the method ${method}; use keys or jwt`, 'anonymous-role');
    }
    if (method !== 'jwt') return;
    if (!algorithm) report('algorithm is required for jwt');
    if (Boolean(secret) === Boolean(jwksUrl)) report('jwt needs exactly one of secret and jwks-url');
    if (jwksUrl && audience.length === 0)
      report('audience is required with jwks-url, since the same keys sign tokens for other services');
    if (jwksUrl?.some((url) => new URL(url).username + new URL(url).password !== ''))
      report('a key set is public, so remove the user and password from its URL', 'jwks-url');
    if (jwksUrl && algorithm?.startsWith('hs'))
      report(`${algorithm} needs a shared secret, which a public key set cannot hold; use secret`, 'algorithm');
  },
});

/** Whether a server accepts any kind of credential that a browser can sign in with. */
export function takesCredentials({ method, apiKeys }: { method: string; apiKeys?: object }): boolean {
  return method === 'jwt' || method === 'oidc' || apiKeys !== undefined;
}
