import { type BazelServer, formatBazelrc } from '../../../builds/bazelrc/lines.ts';
import { Setup } from '../../../protocol/proto/setup.ts';
import { parseInstanceName } from '../../../protocol/resource-name.ts';
import type { RequestContext } from '../../../transport/admission/request-context.ts';
import { defineService, type RpcService } from '../../../transport/grpc/service.ts';
import type { ServerConfig } from '../../config/server-config.ts';
import { describeBazelServer, describeUnknownUser } from './describe.ts';

/** The server's addresses are functions, because they are known only once it listens. */
interface Addresses {
  readonly browserGrpcUrl: () => string;
  readonly siteUrl: () => string;
}

/** Creates the service `kiln.v1.Setup`, from which commands learn what lines to print for Bazel. */
export function createSetupService(config: ServerConfig, addresses: Addresses): RpcService {
  return defineService(Setup, {
    getBazelSetup: async ({ instanceName }, { context }) =>
      describeForCaller(config, addresses, context, parseInstanceName(instanceName)),
  });
}

/** Describes the server as the caller of a request may use it. Without `instance`, the server chooses one. */
export function describeForCaller(
  config: ServerConfig,
  { browserGrpcUrl, siteUrl }: Addresses,
  context: RequestContext,
  instance?: string,
): BazelServer {
  const urls = { grpcUrl: browserGrpcUrl(), webUrl: siteUrl() };
  return describeBazelServer(config, urls, { instance, hasPermission: (...args) => context.hasPermission(...args) });
}

/** Returns the lines of the banner, with the placeholders `{host}` and `{origin}` for a browser to fill in. */
export function formatBrowserLines(config: ServerConfig, grpcUrl: string): string[] {
  return formatBazelrc(describeBazelServer(config, { grpcUrl, webUrl: '{origin}' }), describeUnknownUser(config));
}
