import { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { rootCertificates } from 'node:tls';

/** Lists the host names and IPv4 addresses of the first certificate in a PEM file. Wildcards are left out. */
export function listCertificateHosts(pem: Buffer): string[] {
  const entries = new X509Certificate(pem).subjectAltName?.split(', ') ?? [];
  return entries.flatMap((entry) => /^(?:DNS|IP Address):([\w.-]+)$/.exec(entry)?.[1] ?? []);
}

/** Whether a client that connects to `host` accepts the name on the first certificate in a PEM file. */
export function certificateCoversHost(pem: Buffer, host: string): boolean {
  const certificate = new X509Certificate(pem);
  return (isIP(host) ? certificate.checkIP(host) : certificate.checkHost(host)) !== undefined;
}

/** Whether one of the CAs that Node trusts by default issued a certificate in a PEM file's chain. */
export function isFromPublicCa(pem: Buffer): boolean {
  const blocks = pem.toString().match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? [];
  const chain = blocks.map((block) => new X509Certificate(block));
  return rootCertificates.some((text) => {
    const root = new X509Certificate(text);
    return chain.some((certificate) => certificate.checkIssued(root));
  });
}
