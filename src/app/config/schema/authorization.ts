import { defaulted, list, mapping, optional, required, unlisted } from '../../../lib/yaml/collections.ts';
import { existingFile, flag, number, oneOf, text } from '../../../lib/yaml/scalars.ts';
import { ANONYMOUS_ROLES } from '../../../transport/auth/roles.ts';
import { aclFile } from './acl-file.ts';
import { httpUrl, SQL_USER_FIELDS } from './connections.ts';
import { instanceName } from './names.ts';

const ALGORITHMS = ['hs', 'rs', 'es', 'ps'].flatMap((family) => [256, 384, 512].map((bits) => `${family}${bits}`));
const ONLY_FOR_SERVER = 'it is for the method server';

const texts = list(text, { orOne: true });
const instances = list(instanceName, { orOne: true });

const apiKeys = mapping({
  fields: SQL_USER_FIELDS,
  check({ sql, connectionString }, complain) {
    if (!sql && !connectionString) complain('connection-string is required, or sql: the database that keeps the keys');
  },
});

export const authorization = mapping({
  fields: {
    method: required(oneOf('none', 'keys', 'jwt', 'headers', 'server'), "`keys` is Kiln's own; `server` is refused."),
    apiKeys: optional(
      unlisted(apiKeys),
      "Kiln's own: where API keys are kept, as `sql` or the keys of a `!sql-connection`. They also work beside `jwt` and `headers`.",
    ),
    secret: optional(existingFile, 'Holds the shared secret, or the public key.'),
    algorithm: optional(oneOf(...ALGORITHMS), 'The only one that a token may be signed with.'),
    jwksUrl: optional(list(httpUrl, { orOne: true, min: 1 }), 'In place of `secret`. They are asked in turn.'),
    audience: defaulted(texts, [], 'A token must have one of these.', ''),
    issuer: optional(texts, "Kiln's own: a token must be from one of these."),
    roleClaim: optional(text, "Kiln's own: the claim that names a token's role."),
    jwksFetchMinutes: defaulted(number, 60, 'How long keys are kept. An unknown key id has them fetched sooner.'),
    aclConfig: optional(aclFile),
    anonymousRole: optional(oneOf(...ANONYMOUS_ROLES), "Kiln's own: for a caller with no credential."),
    allowUnauthenticatedInstances: defaulted(instances, [], 'These need no credential.', ''),
    allowUnauthorizedInstances: defaulted(instances, [], 'The older name of that.', ''),
    allowLocalhostRequests: defaulted(flag, false, 'Nor do calls from loopback or a Unix socket.'),
  },
  inert: { url: ONLY_FOR_SERVER, 'request-timeout': ONLY_FOR_SERVER, credentials: ONLY_FOR_SERVER },
  check({ method, apiKeys, algorithm, secret, jwksUrl, audience, anonymousRole }, complain) {
    if (method === 'server')
      complain('the method server is not supported: Kiln asks no other server who may call', 'method');
    if (method === 'keys' && !apiKeys) complain('api-keys is required: the database that keeps the keys');
    if (method === 'none' && apiKeys) complain('with the method none nobody is asked for a key; use keys', 'api-keys');
    if (anonymousRole && (method === 'none' || method === 'headers')) {
      complain(`with the method ${method} it would limit nobody; use keys or jwt`, 'anonymous-role');
    }
    if (method !== 'jwt') return;
    if (!algorithm) complain('algorithm is required for jwt');
    if (!secret === !jwksUrl) complain('jwt needs one of secret and jwks-url');
    if (jwksUrl && audience.length === 0)
      complain("audience is required with jwks-url, whose keys sign others' tokens too");
    if (jwksUrl?.some((url) => new URL(url).username + new URL(url).password !== ''))
      complain('keys are published to all, so the URL takes no user or password', 'jwks-url');
    if (jwksUrl && algorithm?.startsWith('hs')) complain('published keys cannot be shared secrets', 'algorithm');
  },
});
