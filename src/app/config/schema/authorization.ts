import {
  hideKeysFromReference,
  listType,
  mappingType,
  optional,
  required,
  withDefault,
} from '../../../lib/yaml/collections.ts';
import { booleanType, enumType, existingFileType, numberType, stringType } from '../../../lib/yaml/scalars.ts';
import { ANONYMOUS_ROLES } from '../../../transport/auth/roles.ts';
import { aclFileType } from './acl-file.ts';
import { httpUrlType, SQL_USER_FIELDS } from './connections.ts';
import { instanceNameType } from './names.ts';

const ALGORITHMS = ['hs', 'rs', 'es', 'ps'].flatMap((family) => [256, 384, 512].map((bits) => `${family}${bits}`));
const ONLY_FOR_SERVER = 'it is for the method server';

const stringListType = listType(stringType, { orOne: true });
const instanceListType = listType(instanceNameType, { orOne: true });

const apiKeysType = mappingType({
  fields: SQL_USER_FIELDS,
  check({ sql, connectionString }, report) {
    if (!sql && !connectionString) report('connection-string is required, or sql: the database that keeps the keys');
  },
});

export const authorizationSection = mappingType({
  fields: {
    method: required(
      enumType('none', 'keys', 'jwt', 'headers', 'server'),
      "`keys` is Kiln's own; `server` is refused.",
    ),
    apiKeys: optional(
      hideKeysFromReference(apiKeysType),
      "Kiln's own: where API keys are kept, as `sql` or the keys of a `!sql-connection`. They also work beside `jwt` and `headers`.",
    ),
    secret: optional(existingFileType, 'Holds the shared secret, or the public key.'),
    algorithm: optional(enumType(...ALGORITHMS), 'The only one that a token may be signed with.'),
    jwksUrl: optional(listType(httpUrlType, { orOne: true, min: 1 }), 'In place of `secret`. They are asked in turn.'),
    audience: withDefault(stringListType, [], 'A token must have one of these.', ''),
    issuer: optional(stringListType, "Kiln's own: a token must be from one of these."),
    roleClaim: optional(stringType, "Kiln's own: the claim that names a token's role."),
    jwksFetchMinutes: withDefault(numberType, 60, 'How long keys are kept. An unknown key id has them fetched sooner.'),
    aclConfig: optional(aclFileType),
    anonymousRole: optional(enumType(...ANONYMOUS_ROLES), "Kiln's own: for a caller with no credential."),
    allowUnauthenticatedInstances: withDefault(instanceListType, [], 'These need no credential.', ''),
    allowUnauthorizedInstances: withDefault(instanceListType, [], 'The older name of that.', ''),
    allowLocalhostRequests: withDefault(booleanType, false, 'Nor do calls from loopback or a Unix socket.'),
  },
  inert: { url: ONLY_FOR_SERVER, 'request-timeout': ONLY_FOR_SERVER, credentials: ONLY_FOR_SERVER },
  check({ method, apiKeys, algorithm, secret, jwksUrl, audience, anonymousRole }, report) {
    if (method === 'server')
      report('the method server is not supported: Kiln asks no other server who may call', 'method');
    if (method === 'keys' && !apiKeys) report('api-keys is required: the database that keeps the keys');
    if (method === 'none' && apiKeys) report('with the method none nobody is asked for a key; use keys', 'api-keys');
    if (anonymousRole && (method === 'none' || method === 'headers')) {
      report(`with the method ${method} it would limit nobody; use keys or jwt`, 'anonymous-role');
    }
    if (method !== 'jwt') return;
    if (!algorithm) report('algorithm is required for jwt');
    if (!secret === !jwksUrl) report('jwt needs one of secret and jwks-url');
    if (jwksUrl && audience.length === 0)
      report("audience is required with jwks-url, whose keys sign others' tokens too");
    if (jwksUrl?.some((url) => new URL(url).username + new URL(url).password !== ''))
      report('keys are published to all, so the URL takes no user or password', 'jwks-url');
    if (jwksUrl && algorithm?.startsWith('hs')) report('published keys cannot be shared secrets', 'algorithm');
  },
});
