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
  tlsServerKey: optional(pathType, 'Without it, `server.key` in the config folder.'),
  tlsServerCert: optional(pathType, 'Without it, `server.crt` there.'),
  tlsClientCerts: optional(pathType, 'If given, clients need a certificate that one of these signed.'),
};
const tlsCredentialsType = mappingType({ fields: TLS_FIELDS });

export function resolveTlsFiles(credentials: FieldValues<typeof TLS_FIELDS> | undefined): ServerTlsFiles {
  return {
    key: credentials?.tlsServerKey ?? resolveInConfigHome('server.key'),
    cert: credentials?.tlsServerCert ?? resolveInConfigHome('server.crt'),
    clientCa: credentials?.tlsClientCerts,
  };
}

function checkTlsFiles(credentials: FieldValues<typeof TLS_FIELDS> | undefined, report: ReportProblem): void {
  for (const file of Object.values(resolveTlsFiles(credentials))) {
    if (file !== undefined && !existsSync(file)) report(`there is no file ${file}`, 'credentials', 'warning');
  }
}

export const LISTENER_TAGS = {
  channel: defineTag('A gRPC listener.', {
    fields: {
      address: optional(listenAddressType),
      port: optional(integerType(0, 65535), 'In place of `address`: this port on every interface.'),
      insecureMode: required(booleanType, 'Yes is plain gRPC, and no is TLS.'),
      credentials: optional(tlsCredentialsType),
    },
    check({ address, port, insecureMode, credentials }, report) {
      if (!address && port === undefined) report('address is required: HOST:PORT or unix:PATH');
      if (!insecureMode) checkTlsFiles(credentials, report);
      else if (credentials) report('credentials has no effect: insecure-mode turns TLS off', 'credentials', 'notice');
    },
  }),
  sentry: defineTag('Accepted while it is off.', {
    fields: {},
    inert: { 'sample-rate': 'nothing is sent to Sentry', proxy: 'nothing is sent to Sentry' },
    lacking: { dsn: 'sends nothing to Sentry' },
  }),
  limiter: defineTag('For the top-level key `limiter`.', {
    fields: {
      concurrentRequestLimit: withDefault(integerType(), 0, 'The limit `concurrent-calls`; 0 leaves that as it is.'),
    },
  }),
};

export const httpSection = mappingType({
  fields: {
    address: required(listenAddressType),
    hosts: withDefault(listType(stringType, { orOne: true }), [], 'As `--http-host`.', ''),
    publicUrl: optional(scalarType('an HTTP URL', parsePublicUrl), 'As `--public-url`.'),
    insecureMode: withDefault(
      booleanType,
      false,
      'Yes is plain HTTP. Otherwise it has the TLS of the first channel that has any,',
    ),
    credentials: optional(tlsCredentialsType, 'or this of its own.'),
  },
  check({ address, insecureMode, credentials }, report) {
    if (typeof address === 'object' && 'socket' in address) report('expected HOST:PORT', 'address');
    if (credentials && insecureMode) report('credentials and insecure-mode: yes contradict each other', 'credentials');
    else if (credentials) checkTlsFiles(credentials, report);
  },
});
