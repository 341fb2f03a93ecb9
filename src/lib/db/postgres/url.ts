import { formatHostAndPort } from '../../net/hosts.ts';

/*
 * Reads a PostgreSQL URL as libpq does. The `pg` client takes only one host, and differs from libpq on TLS, so those
 * parts are taken out here and the rest is left for it. An error never quotes the URL, which may hold a password.
 */

const SSL_MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'] as const;
const FILE_PARAMETERS = ['sslrootcert', 'sslcert', 'sslkey'];
const OWN_PARAMETERS = [...FILE_PARAMETERS, 'host', 'port', 'sslmode', 'sslpassword', 'uselibpqcompat'];
/** With one of these in its URL, the `pg` client would drop the mode and the certificates that Kiln gives it. */
const CLIENT_TLS_PARAMETERS = ['ssl', 'sslnegotiation'];
const EXPECTED_FORM = 'expected postgresql://USER:PASSWORD@HOST:PORT/DATABASE, with commas between several HOST:PORT';

export interface PostgresHost {
  /** Names the host in messages. */
  readonly name: string;
  /** The URL of this host alone, with no settings for TLS. */
  readonly url: string;
}

export interface PostgresTls {
  /** This is undefined if the `pg` client's own settings decide, such as `ssl=true` or the variable PGSSLMODE. */
  readonly mode: (typeof SSL_MODES)[number] | undefined;
  /** The path of the CAs to trust. The default is Node's. */
  readonly rootCert: string | undefined;
  readonly cert: string | undefined;
  readonly key: string | undefined;
  readonly keyPassword: string | undefined;
  readonly usesChannelBinding: boolean;
  readonly negotiation: 'direct' | undefined;
}

export interface PostgresAddress {
  readonly hosts: readonly PostgresHost[];
  readonly tls: PostgresTls;
}

export function parsePostgresUrl(url: string): PostgresAddress {
  const match = /^[^:]+:\/\/([^/?]*@)?([^/?]*)([^?]*)\??(.*)$/s.exec(url);
  if (!match) throw new Error(EXPECTED_FORM);
  const [, credentials = '', authority = '', path, query = ''] = match;
  const parameters = new URLSearchParams(query);
  const tls = parseTls(new Map(parameters));
  const withheld = tls.mode ? [...OWN_PARAMETERS, ...CLIENT_TLS_PARAMETERS] : OWN_PARAMETERS;
  const passedOn = query.split('&').filter((pair) => pair && !withheld.includes(pair.split('=')[0] ?? ''));
  const hosts = listHosts(authority, parameters).map(({ host, port }) => ({
    name: formatHostAndPort(host || process.env.PGHOST || 'localhost', Number(port || process.env.PGPORT || 5432)),
    url: `postgresql://${credentials}${path || '/'}?${[...passedOn, `host=${encodeURI(host)}`, `port=${port}`].join('&')}`,
  }));
  return { hosts, tls };
}

/**
 * Hosts are listed in the authority, as `a:1,b:2`, or in parameters, which take precedence: libpq's `host=a,b&port=1,2`
 * or SQLAlchemy's `host=a:1&host=b:2`. An empty host or port means the default.
 */
function listHosts(authority: string, parameters: URLSearchParams): { host: string; port: string }[] {
  const splitList = (name: string): string[] => parameters.getAll(name).flatMap((list) => list.split(','));
  const inAuthority = authority.split(',').map((entry) => splitHostAndPort(entry));
  const hosts = parameters.get('host') ? splitList('host').map(splitHostAndPort) : inAuthority;
  const ports = parameters.get('port') ? splitList('port') : undefined;
  if (ports && ports.length !== 1 && ports.length !== hosts.length) {
    throw new Error(`the URL has ${hosts.length} hosts and ${ports.length} ports; give one port, or one for each host`);
  }
  const sharedPort = inAuthority.length === 1 ? inAuthority[0]?.port : undefined;
  return hosts.map(({ host, port: ownPort }, index) => {
    const port = ports?.[index] ?? ports?.[0] ?? (ownPort || sharedPort || '');
    if (!/^\d{0,5}$/.test(port) || Number(port) > 65535) throw new Error(EXPECTED_FORM);
    return { host: hosts === inAuthority ? decodeURIComponent(host) : host, port };
  });
}

function splitHostAndPort(entry: string): { host: string; port: string } {
  // A socket's directory and an IPv6 address without brackets have no port.
  if (entry.startsWith('/') || /^[\da-f]*:[\da-f.]*:[\da-f:.]*$/i.test(entry)) return { host: entry, port: '' };
  const match = /^(?:\[([\da-f:.]+)\]|([^\s:[\]@#&]*))(?::(\d*))?$/i.exec(entry);
  if (!match) throw new Error(EXPECTED_FORM);
  return { host: match[1] ?? match[2] ?? '', port: match[3] ?? '' };
}

function parseTls(parameters: ReadonlyMap<string, string>): PostgresTls {
  const [rootCert, cert, key] = FILE_PARAMETERS.map((name) => parameters.get(name) || undefined);
  const isLeftToClient = CLIENT_TLS_PARAMETERS.some((name) => parameters.has(name)) || process.env.PGSSLMODE;
  const fallback = isLeftToClient ? undefined : 'allow';
  // `no-verify` is the `pg` client's name for `require`.
  const given = parameters.get('sslmode')?.replace('no-verify', 'require');
  const mode = given ? SSL_MODES.find((known) => known === given) : rootCert || cert ? 'verify-full' : fallback;
  if (given && !mode) throw new Error(`sslmode must be one of ${SSL_MODES.join(', ')}`);
  // Anyone can get a certificate from a public CA, so one proves nothing unless its name is checked.
  if (rootCert === 'system' && mode !== 'verify-full') throw new Error('sslrootcert=system needs sslmode=verify-full');
  return {
    mode,
    rootCert: rootCert === 'system' ? undefined : rootCert,
    cert,
    key,
    keyPassword: parameters.get('sslpassword'),
    usesChannelBinding: ['prefer', 'require'].includes(parameters.get('channel_binding') ?? ''),
    negotiation: parameters.get('sslnegotiation') === 'direct' ? 'direct' : undefined,
  };
}
