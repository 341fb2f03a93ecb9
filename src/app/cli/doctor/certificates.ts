import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { isIP } from 'node:net';
import { connect } from 'node:tls';
import { parseServerAddress } from '../../../lib/net/address.ts';
import { type CertificateUse, judgeCertificates } from '../../../lib/net/certificate-validity.ts';
import {
  type ClientTlsFiles,
  parseCertificates,
  readCertificates,
  readClientTls,
  readServerTls,
} from '../../../lib/net/tls.ts';
import { SECOND } from '../../../lib/units.ts';
import { hasTls } from '../../../transport/grpc/credentials.ts';
import type { ConfigFile } from '../../config/config-file.ts';
import { resolveTlsFiles } from '../../config/schema/listeners.ts';
import type { RedisSettings } from '../../config/schema/redis.ts';
import { deref } from '../../config/schema/tags.ts';
import { type CheckResult, type DoctorFinding, runDoctorCheck } from './finding.ts';

const HANDSHAKE_TIMEOUT = 5 * SECOND;

/** Checks the dates of a client's certificates, and of the one that its server presents. */
export async function diagnoseConnectionCertificates(address: string, files: ClientTlsFiles): Promise<DoctorFinding[]> {
  const { target, secure = hasTls(files) } = parseServerAddress(address);
  if (!secure) return [];
  const { clientCert, serverCert } = files;
  // A server that cannot be reached is reported by the check that calls it.
  const presented = await fetchCertificate(target, files).catch(() => undefined);
  return Promise.all([
    ...(presented
      ? [runDoctorCheck('Server certificate', () => judge(`that of ${target}`, [presented], 'chain'))]
      : []),
    ...(serverCert ? [runDoctorCheck('Server CA', () => judgeFile(serverCert, 'authorities'))] : []),
    ...(clientCert ? [runDoctorCheck('Client certificate', () => judgeFile(clientCert, 'chain'))] : []),
  ]);
}

/** Checks the certificates of a config's listeners, and those with which it connects to other servers. */
export function diagnoseConfigCertificates({ server = [], http, components }: ConfigFile): Promise<DoctorFinding[]> {
  const listeners = [...server.map(deref), ...(http?.credentials ? [http] : [])]
    .filter(({ insecureMode }) => !insecureMode)
    .map(({ credentials }) => resolveTlsFiles(credentials));
  // Remote components name their files as Redis does.
  const clients = (components as (Partial<RedisSettings> & { tag: string })[])
    .filter(({ tag }) => tag !== 'channel')
    .flatMap(({ credentials, sentinelCredentials }) => [credentials, sentinelCredentials]);
  const checks = new Map<string, () => Promise<DoctorFinding>>();
  const add = (subject: string, path: string | undefined, check: (path: string) => CheckResult): void => {
    if (path) checks.set(`${subject} ${path}`, () => runDoctorCheck(subject, () => check(path)));
  };
  for (const files of listeners) {
    add('Certificate', files.cert, (path) => judge(path, parseCertificates(readServerTls(files).cert), 'chain'));
    add('Client CA', files.clientCa, (path) => judgeFile(path, 'authorities'));
  }
  for (const files of clients) {
    add('Client certificate', files?.tlsClientCert, (path) => judgeFile(path, 'chain'));
    add('Server CA', files?.tlsServerCert, (path) => judgeFile(path, 'authorities'));
  }
  return Promise.all([...checks.values()].map((check) => check()));
}

function judgeFile(path: string, use: CertificateUse): CheckResult {
  return judge(path, parseCertificates(readCertificates(path)), use);
}

function judge(name: string, certificates: readonly X509Certificate[], use: CertificateUse): CheckResult {
  const { state, description } = judgeCertificates(certificates, use, Date.now());
  const detail = `${name} ${description}`;
  if (state === 'valid') return { status: 'ok', detail };
  if (state === 'not yet valid') return { status: 'FAIL', detail, fix: "check this machine's clock" };
  const fix = 'renew it; a running server, worker or runner takes the new file by itself';
  return { status: state === 'expired' ? 'FAIL' : 'warn', detail, fix };
}

/** The handshake accepts any certificate, so that an expired one can be read. No request or token follows it. */
async function fetchCertificate(target: string, files: ClientTlsFiles): Promise<X509Certificate | undefined> {
  const [, host, port] = /^\[?(.*?)\]?:(\d+)$/.exec(target) ?? [];
  if (!host || target.startsWith('unix:')) return undefined;
  const socket = connect({
    ...readClientTls(files),
    host,
    port: Number(port),
    servername: isIP(host) ? undefined : host,
    ALPNProtocols: ['h2'],
    rejectUnauthorized: false,
  }).on('error', () => {});
  try {
    await once(socket, 'secureConnect', { signal: AbortSignal.timeout(HANDSHAKE_TIMEOUT) });
    return new X509Certificate(socket.getPeerCertificate().raw);
  } finally {
    socket.destroy();
  }
}
