import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { DAY } from '../../src/lib/units.ts';
import { tempDir, thisTest } from './scope.ts';

/** A new certificate authority. What it issues is good for loopback, as a server and as a client. */
export function authority(scope = thisTest) {
  const folder = tempDir(scope);
  const make = (name, ...more) => {
    const files = { key: join(folder, `${name}.key`), cert: join(folder, `${name}.crt`) };
    const request = ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-days', '2', '-subj', `/CN=${name}`];
    execFileSync('openssl', [...request, '-keyout', files.key, '-out', files.cert, ...more], { stdio: 'pipe' });
    return files;
  };
  const root = make('authority');
  const extensions = ['basicConstraints=CA:FALSE', 'subjectAltName=DNS:localhost,IP:127.0.0.1'];
  const issue = (name) =>
    make(name, '-CA', root.cert, '-CAkey', root.key, ...extensions.flatMap((text) => ['-addext', text]));
  return { cert: root.cert, issue };
}

/** Both ends of mutual TLS, as a server's flags and as a client's credentials. */
export function mutualTls(scope = thisTest) {
  const { cert, issue } = authority(scope);
  const [server, client] = [issue('localhost'), issue('alice')];
  return {
    server: { tlsCert: server.cert, tlsKey: server.key, tlsClientCa: cert },
    serverArgs: ['--tls-cert', server.cert, '--tls-key', server.key, '--tls-client-ca', cert],
    client: { serverCert: cert, clientCert: client.cert, clientKey: client.key },
    clientArgs: ['--server-cert', cert, '--client-cert', client.cert, '--client-key', client.key],
  };
}

/** An `authority` whose certificates are valid between given times. Its keys are elliptic, which are quick to make. */
export function datedAuthority(scope = thisTest, name = 'authority') {
  const folder = tempDir(scope);
  const openssl = (...args) => execFileSync('openssl', args, { cwd: folder, stdio: 'pipe' });
  const newKey = (subject, path) => [
    ...['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes'],
    ...['-subj', `/CN=${subject}`, '-keyout', path],
  ];
  openssl('req', '-x509', '-days', '3650', ...newKey(name, 'root.key'), '-out', 'root.crt');
  const settings = 'database=index\nnew_certs_dir=.\nrand_serial=yes\nunique_subject=no\ndefault_md=sha256\npolicy=any';
  const sections = '[any]\ncommonName=supplied\n[leaf]\nsubjectAltName=DNS:localhost,IP:127.0.0.1';
  writeFileSync(join(folder, 'config'), `[ca]\ndefault_ca=own\n[own]\n${settings}\n${sections}\n`);
  writeFileSync(join(folder, 'index'), '');
  const formatTime = (at) => new Date(at).toISOString().replace(/[-:T]|\.\d+/g, '');
  const issue = (holder, { from = Date.now() - DAY, to = Date.now() + 89 * DAY } = {}) => {
    const files = { key: join(folder, `${holder}.key`), cert: join(folder, `${holder}.crt`) };
    openssl('req', '-new', ...newKey(holder, files.key), '-out', 'request');
    openssl(
      ...[
        'ca',
        '-batch',
        '-notext',
        '-config',
        'config',
        '-cert',
        'root.crt',
        '-keyfile',
        'root.key',
        '-in',
        'request',
      ],
      ...['-extensions', 'leaf', '-startdate', formatTime(from), '-enddate', formatTime(to), '-out', files.cert],
    );
    return files;
  };
  return { cert: join(folder, 'root.crt'), issue };
}
