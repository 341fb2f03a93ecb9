import { existsSync } from 'node:fs';
import { parseListenAddress, parsePublicUrl } from '../../../lib/net/hosts.ts';
import type { ServerTlsFiles } from '../../../lib/net/tls.ts';
import {
  type FieldValues,
  listType,
  mappingType,
  optional,
  type ReportProblem,
  required,
  withDefault,
} from '../../../lib/yaml/collections.ts';
import { defineTag } from '../../../lib/yaml/components.ts';
import { booleanType, integerType, pathType, scalarType, stringType } from '../../../lib/yaml/scalars.ts';
import { resolveInConfigHome } from '../paths.ts';

const listenAddressType = scalarType('HOST:PORT or unix:PATH', parseListenAddress);

const TLS_FIELDS = {
  tlsServerKey: optional(pathType, 'The private key. The default is `server.key` in the config directory.'),
  tlsServerCert: optional(pathType, 'The certificate. The default is `server.crt` in the config directory.'),
  tlsClientCerts: optional(pathType, 'Turns on mutual TLS: clients need a certificate signed by a CA in this file.'),
};
const tlsCredentialsType = mappingType({ fields: TLS_FIELDS });

export function resolveTlsFiles(credentials: FieldValues<typeof TLS_FIELDS> | undefined): ServerTlsFiles {
  return {
    key: credentials?.tlsServerKey ?? resolveInConfigHome('server.key'),
    cert: credentials?.tlsServerCert ?? resolveInConfigHome('server.crt'),
    clientCa: credentials?.tlsClientCerts,
  };
}

/** Reports each missing file as a warning, which leaves the config valid but keeps a server from starting. */
function checkTlsFiles(credentials: FieldValues<typeof TLS_FIELDS> | undefined, report: ReportProblem): void {
  for (const file of Object.values(resolveTlsFiles(credentials))) {
    if (file !== undefined && !existsSync(file)) report(`there is no file ${file}`, 'credentials', 'warning');
  }
}

export const LISTENER_TAGS = {
  channel: defineTag('A gRPC listener.', {
    fields: {
      address: optional(listenAddressType, 'The address to listen on.'),
      port: optional(integerType(0, 65535), 'Instead of `address`: a port to listen on, on every interface.'),
      insecureMode: required(booleanType, '`yes` serves plaintext gRPC, and `no` serves TLS.'),
      credentials: optional(tlsCredentialsType, 'The files for TLS.'),
    },
    check({ address, port, insecureMode, credentials }, report) {
      if (!address && port === undefined) report('address is required: HOST:PORT or unix:PATH');
      if (!insecureMode) checkTlsFiles(credentials, report);
      else if (credentials) report('credentials has no effect: insecure-mode turns TLS off', 'credentials', 'notice');
    },
  }),
  sentry: defineTag('Kiln does not report to Sentry, so this tag is accepted only with no `dsn`.', {
    fields: {},
    ignored: { 'sample-rate': 'nothing is sent to Sentry', proxy: 'nothing is sent to Sentry' },
    // The reason completes the sentence "Kiln ...".
    unsupported: { dsn: 'sends nothing to Sentry' },
  }),
  limiter: defineTag('The value of the top-level key `limiter`.', {
    fields: {
      concurrentRequestLimit: withDefault(integerType(), 0, 'Sets the limit `concurrent-calls`, unless it is 0.'),
    },
  }),
};

export const httpSection = mappingType({
  fields: {
    address: required(listenAddressType, 'The address to listen on. It cannot be a Unix socket.'),
    hosts: withDefault(listType(stringType, { orOne: true }), [], 'Other host names that clients use for this port.'),
    publicUrl: optional(
      scalarType('an HTTP URL', parsePublicUrl),
      'The URL at which users and GitHub reach this port, for links and webhooks.',
    ),
    insecureMode: withDefault(
      booleanType,
      false,
      '`yes` serves plain HTTP. With `no`, the port uses `credentials`, or else those of the first channel with TLS, if any.',
    ),
    credentials: optional(tlsCredentialsType, "The files for TLS, if they differ from the channels'."),
  },
  check({ address, insecureMode, credentials }, report) {
    if (typeof address === 'object' && 'socket' in address) report('expected HOST:PORT', 'address');
    if (credentials && insecureMode) report('credentials conflicts with insecure-mode: yes; remove one', 'credentials');
    else if (credentials) checkTlsFiles(credentials, report);
  },
});
