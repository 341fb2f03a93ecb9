import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { type BazelServer, type BazelUser, formatBazelrc } from '../../../builds/bazelrc/lines.ts';
import { certificateCoversHost, isFromPublicCa, listCertificateHosts } from '../../../lib/net/certificate-names.ts';
import { isLoopback, stripIpv6Brackets } from '../../../lib/net/hosts.ts';
import { readCertificates } from '../../../lib/net/tls.ts';
import { isExposed, type ListenerConfig } from '../../config/listen-config.ts';
import type { ServerConfig } from '../../config/server-config.ts';
import { describeBazelServer, describeUnknownUser } from './describe.ts';

/** How a Bazel on the server's own machine reaches it. The banner and `kiln key create` print their lines from this. */
export interface LocalBazelSetup {
  readonly server: BazelServer;
  readonly tls: BazelUser['tls'];
  /** A comment on what to change in the lines on another machine, if one can connect and the lines do not suit it. */
  readonly advice: readonly string[];
}

const SETUP_FILE = 'bazel-setup.json';

/** `grpcUrl` and `httpUrl` are the addresses that the server listens on, as its own machine reaches them. */
export function describeLocalSetup(config: ServerConfig, grpcUrl: string, httpUrl?: string): LocalBazelSetup {
  const { channels, http } = config;
  const [channel] = channels;
  const urls = {
    grpcUrl: config.publicGrpcUrl ?? chooseClientUrl(grpcUrl, channel, http?.hosts),
    webUrl: http && httpUrl ? (http.publicUrl ?? chooseClientUrl(httpUrl, http, http.hosts)) : '',
  };
  // A proxy in front of the server may have a certificate of its own.
  const cert = config.publicGrpcUrl ? undefined : channel.tls?.cert;
  // Java accepts a server whose own certificate is among those that it trusts, whoever signed it.
  const serverCert = cert && !isFromPublicCa(readCertificates(cert)) ? cert : undefined;
  const changes = [
    ...(isExposed(channel) && isLoopback(getHost(urls.grpcUrl)) ? ["this machine's name in the addresses"] : []),
    ...(isExposed(channel) && serverCert ? ["the CA's certificate in --tls_certificate"] : []),
  ];
  return {
    server: describeBazelServer(config, urls),
    tls: { serverCert },
    advice: changes.length > 0 ? [`# On another machine, put ${changes.join(', and ')}.`] : [],
  };
}

/** Returns the lines that the server prints when it starts, which are for whoever may come to use it. */
export function formatBannerLines(config: ServerConfig, { server, tls, advice }: LocalBazelSetup): string[] {
  const lines = formatBazelrc(server, { ...describeUnknownUser(config), tls });
  if (lines.length === 0) return [];
  const isAnonymous = config.authorization?.anonymousRole !== undefined;
  const hasSingleSignOn = config.authorization?.oidc !== undefined;
  return [
    ...(hasSingleSignOn ? [`# To log in, and get the lines for your role: kiln login ${server.webUrl}`] : []),
    ...lines,
    ...advice,
    ...(isAnonymous ? ['# With a credential, replace these lines with what `kiln bazelrc` prints.'] : []),
  ];
}

/** Leaves the setup in the data directory for `kiln key create`. A server must start even if its disk is full. */
export async function saveLocalSetup(dataDir: string, setup: LocalBazelSetup): Promise<void> {
  await writeFile(join(dataDir, SETUP_FILE), JSON.stringify(setup)).catch(() => {});
}

/** Returns the setup of the server that last started on a data directory, or undefined if none has left one. */
export async function loadLocalSetup(dataDir: string): Promise<LocalBazelSetup | undefined> {
  try {
    const setup = JSON.parse(await readFile(join(dataDir, SETUP_FILE), 'utf8'));
    return typeof setup.server.grpcUrl === 'string' && Array.isArray(setup.advice) ? setup : undefined;
  } catch {
    return undefined;
  }
}

/** Gives a listener's URL a host that reaches it, and that its certificate names. A public name is preferred. */
function chooseClientUrl(url: string, listener: ListenerConfig, publicHosts: readonly string[] = []): string {
  if (url.startsWith('unix:')) return url;
  const pem = listener.tls && readCertificates(listener.tls.cert);
  const ownHost = getHost(url);
  const certified = pem ? listCertificateHosts(pem) : [];
  const hosts = isExposed(listener)
    ? [...publicHosts.slice(0, 1), ownHost, ...certified]
    : [ownHost, ...certified.filter(isLoopback)];
  const host = hosts.find((name) => !pem || certificateCoversHost(pem, name)) ?? ownHost;
  return host === ownHost ? url : url.replace(/\/\/.*:/, `//${host}:`);
}

function getHost(url: string): string {
  return stripIpv6Brackets(/\/\/(.*):/.exec(url)?.[1] ?? '');
}
