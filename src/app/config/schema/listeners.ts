import { existsSync } from 'node:fs';
import { parseListenAddress, parsePublicUrl } from '../../../lib/net/hosts.ts';
import type { ServerTlsFiles } from '../../../lib/net/tls.ts';
import {
  type Complain,
  defaulted,
  list,
  mapping,
  optional,
  required,
  type Values,
} from '../../../lib/yaml/collections.ts';
import { tag } from '../../../lib/yaml/parts.ts';
import { flag, integer, path, scalar, text } from '../../../lib/yaml/scalars.ts';
import { inConfigHome } from '../folders.ts';

const listenAddress = scalar('HOST:PORT or unix:PATH', parseListenAddress);

const TLS_FIELDS = {
  tlsServerKey: optional(path, 'Without it, `server.key` in the config folder.'),
  tlsServerCert: optional(path, 'Without it, `server.crt` there.'),
  tlsClientCerts: optional(path, 'If given, clients need a certificate that one of these signed.'),
};
const tlsCredentials = mapping({ fields: TLS_FIELDS });

export function tlsFilesOf(credentials: Values<typeof TLS_FIELDS> | undefined): ServerTlsFiles {
  return {
    key: credentials?.tlsServerKey ?? inConfigHome('server.key'),
    cert: credentials?.tlsServerCert ?? inConfigHome('server.crt'),
    clientCa: credentials?.tlsClientCerts,
  };
}

function checkTlsFiles(credentials: Values<typeof TLS_FIELDS> | undefined, complain: Complain): void {
  for (const file of Object.values(tlsFilesOf(credentials))) {
    if (file !== undefined && !existsSync(file)) complain(`there is no file ${file}`, 'credentials', 'warning');
  }
}

export const LISTENER_TAGS = {
  channel: tag('A gRPC listener.', {
    fields: {
      address: optional(listenAddress),
      port: optional(integer(0, 65535), 'In place of `address`: this port on every interface.'),
      insecureMode: required(flag, 'Yes is plain gRPC, and no is TLS.'),
      credentials: optional(tlsCredentials),
    },
    check({ address, port, insecureMode, credentials }, complain) {
      if (!address && port === undefined) complain('address is required: HOST:PORT or unix:PATH');
      if (!insecureMode) checkTlsFiles(credentials, complain);
      else if (credentials) complain('credentials has no effect: insecure-mode turns TLS off', 'credentials', 'notice');
    },
  }),
  sentry: tag('Accepted while it is off.', {
    fields: {},
    inert: { 'sample-rate': 'nothing is sent to Sentry', proxy: 'nothing is sent to Sentry' },
    lacking: { dsn: 'sends nothing to Sentry' },
  }),
  limiter: tag('For the top-level key `limiter`.', {
    fields: {
      concurrentRequestLimit: defaulted(integer(), 0, 'The limit `concurrent-calls`; 0 leaves that as it is.'),
    },
  }),
};

export const httpListener = mapping({
  fields: {
    address: required(listenAddress),
    hosts: defaulted(list(text, { orOne: true }), [], 'As `--http-host`.', ''),
    publicUrl: optional(scalar('an HTTP URL', parsePublicUrl), 'As `--public-url`.'),
    insecureMode: defaulted(
      flag,
      false,
      'Yes is plain HTTP. Otherwise it has the TLS of the first channel that has any,',
    ),
    credentials: optional(tlsCredentials, 'or this of its own.'),
  },
  check({ address, insecureMode, credentials }, complain) {
    if (typeof address === 'object' && 'socket' in address) complain('expected HOST:PORT', 'address');
    if (credentials && insecureMode)
      complain('credentials and insecure-mode: yes contradict each other', 'credentials');
    else if (credentials) checkTlsFiles(credentials, complain);
  },
});
