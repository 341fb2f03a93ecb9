import { AuthorizationResponseError, ResponseBodyError, WWWAuthenticateChallengeError } from 'openid-client';
import { quote } from '../../../lib/errors.ts';
import { ProviderFetchError } from './fetch.ts';

/** These OAuth errors concern Kiln's own client, or the provider's health. They say nothing about a user. */
const OUTAGE_ERRORS = ['invalid_client', 'unauthorized_client', 'server_error', 'temporarily_unavailable'];
const MAX_DESCRIPTION_LENGTH = 300;

/** Whether a refresh failed because of its user. Most providers then say `invalid_grant`, but some have their own codes. */
export function isUserRefusal(error: unknown): boolean {
  return (
    error instanceof ResponseBodyError && [400, 401, 403].includes(error.status) && !OUTAGE_ERRORS.includes(error.error)
  );
}

/** Describes an error of openid-client, whose own messages leave the cause out. */
export function describeProviderError(error: unknown): string {
  if (error instanceof AuthorizationResponseError || error instanceof ResponseBodyError) {
    return describeOAuthError(error.error, error.error_description);
  }
  if (error instanceof WWWAuthenticateChallengeError) {
    const { error: code = `HTTP ${error.status}`, error_description } = error.cause[0]?.parameters ?? {};
    return describeOAuthError(code, error_description);
  }
  if (!(error instanceof Error)) return String(error);
  const { cause, message } = error;
  if (cause instanceof ProviderFetchError) return cause.message;
  if (cause instanceof Response) return `it answered with HTTP ${cause.status}, and not as OpenID Connect prescribes`;
  const issuer = (cause as { body?: { issuer?: unknown } } | undefined)?.body?.issuer;
  if (typeof issuer === 'string') return `it calls itself ${quote(issuer)}; set issuer to exactly that`;
  return cause instanceof Error ? `${message}: ${cause.message}` : message;
}

function describeOAuthError(code: string, description: unknown): string {
  const text = typeof description === 'string' && description ? `${code}: ${description}` : code;
  const advice = code.endsWith('_client') ? "; an admin should check Kiln's client id and secret" : '';
  return `${text.replace(/\p{Cc}+/gu, ' ').slice(0, MAX_DESCRIPTION_LENGTH)}${advice}`;
}
