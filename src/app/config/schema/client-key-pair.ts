import type { ReportProblem } from '../../../lib/yaml/collections.ts';

/** Checks the `credentials` with which Kiln connects to another server. */
export function checkClientKeyPair(
  { tlsClientKey, tlsClientCert }: { tlsClientKey?: string; tlsClientCert?: string },
  report: ReportProblem,
): void {
  if (Boolean(tlsClientKey) !== Boolean(tlsClientCert))
    report('set both tls-client-key and tls-client-cert, or neither');
}
