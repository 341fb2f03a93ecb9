import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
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
