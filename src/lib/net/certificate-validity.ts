import type { X509Certificate } from 'node:crypto';
import { DAY, HOUR, MINUTE } from '../units.ts';

/** What a file of certificates is for. A `chain` proves who its holder is, and `authorities` are trusted CAs. */
export type CertificateUse = 'chain' | 'authorities';

export interface CertificateValidity {
  readonly state: 'valid' | 'expiring' | 'expired' | 'not yet valid';
  /** Completes a sentence whose subject is the certificate. */
  readonly description: string;
  readonly expiresAt: number;
  /** When `state` next changes, or infinity. */
  readonly changesAt: number;
}

/**
 * A certificate is `expiring` in the last fifth of its life, and for at most this long. Certbot and cert-manager renew
 * when a third is left, so there is no warning while they work, however short the certificates' lives.
 */
const MAX_WARNING_PERIOD = 14 * DAY;

/**
 * Judges the certificates of one file. A chain is as good as its worst link. A set of authorities is judged by its
 * best, since an old CA stays in the set while its certificates are being replaced.
 */
export function judgeCertificates(
  certificates: readonly X509Certificate[],
  use: CertificateUse,
  now: number,
): CertificateValidity {
  const judged = certificates.map((certificate, index) => {
    const validity = judgeCertificate(certificate, now);
    if (use === 'authorities' || index === 0) return validity;
    const issuer = certificate.subject?.replaceAll('\n', ', ');
    return { ...validity, description: `has an issuer in its chain, ${issuer}, that ${validity.description}` };
  });
  const worstFirst = judged.toSorted((a, b) => Number(isUsable(a)) - Number(isUsable(b)) || a.expiresAt - b.expiresAt);
  return worstFirst.at(use === 'chain' ? 0 : -1) as CertificateValidity;
}

export function isUsable({ state }: CertificateValidity): boolean {
  return state === 'valid' || state === 'expiring';
}

function judgeCertificate({ validFrom, validTo }: X509Certificate, now: number): CertificateValidity {
  const startsAt = Date.parse(validFrom);
  const expiresAt = Date.parse(validTo);
  if (now < startsAt) {
    const description = `is not valid until ${formatTime(startsAt)}, in ${formatSpan(startsAt - now)}`;
    return { state: 'not yet valid', description, expiresAt, changesAt: startsAt };
  }
  if (now >= expiresAt) {
    const description = `expired at ${formatTime(expiresAt)}, ${formatSpan(now - expiresAt)} ago`;
    return { state: 'expired', description, expiresAt, changesAt: Number.POSITIVE_INFINITY };
  }
  const warnsAt = expiresAt - Math.min(MAX_WARNING_PERIOD, (expiresAt - startsAt) / 5);
  const description = `expires at ${formatTime(expiresAt)}, in ${formatSpan(expiresAt - now)}`;
  return now < warnsAt
    ? { state: 'valid', description, expiresAt, changesAt: warnsAt }
    : { state: 'expiring', description, expiresAt, changesAt: expiresAt };
}

function formatTime(at: number): string {
  return new Date(at).toISOString().replace('.000', '');
}

function formatSpan(ms: number): string {
  if (ms >= 2 * DAY) return `${Math.floor(ms / DAY)} days`;
  if (ms >= 2 * HOUR) return `${Math.floor(ms / HOUR)} hours`;
  return ms >= 2 * MINUTE ? `${Math.floor(ms / MINUTE)} minutes` : 'under 2 minutes';
}
