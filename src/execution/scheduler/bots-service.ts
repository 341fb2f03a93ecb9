import { create, toBinary } from '@bufbuild/protobuf';
import { timestampFromMs } from '@bufbuild/protobuf/wkt';
import { invalidArgument, quote } from '../../lib/errors.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import { type BotSession, Bots } from '../../protocol/proto/bots.ts';
import { ExecuteOperationMetadataSchema } from '../../protocol/proto/reapi.ts';
import { formatScopedName, parseInstanceName, parseScopedName } from '../../protocol/resource-name.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';
import type { BotPollOptions, BotReply, Dispatcher } from './dispatcher.ts';
import { toOperationMetadata } from './operation-record.ts';
import type { SchedulerPool } from './pool.ts';

/** BuildBox, which is BuildGrid's worker, expects one of these trailers for each lease, in the order of the leases. */
const METADATA_TRAILER = 'executeoperationmetadata-bin';

/**
 * Implements the Remote Workers API's `Bots` service, through which workers ("bots" in that API) receive leases and
 * report results. A pool is one job queue with its workers, and may serve several instances.
 */
export function createBotsService(pools: InstanceLookup<SchedulerPool>): RpcService {
  /** A worker receives the jobs of every instance in its pool, so it must be authorized for all of them. */
  const authorizeDispatcher = (instance: string, { context }: ServerCall): Dispatcher => {
    const { scheduler, dispatcher } = pools(instance);
    // `authorizeInstance` throws if the caller may not use the instance that its callback returns.
    for (const poolInstance of scheduler.instanceNames) context.authorizeInstance(() => poolInstance);
    return dispatcher;
  };

  return defineService(Bots, {
    async createBotSession({ parent, botSession }, call) {
      const bot = requireBotSession(botSession);
      const instance = parseInstanceName(parent, 'parent');
      return toBotSession(
        bot,
        await authorizeDispatcher(instance, call).createSession(instance, bot, toPollOptions(call)),
      );
    },

    async updateBotSession({ name, botSession }, call) {
      const bot = requireBotSession(botSession);
      if (bot.name !== '' && bot.name !== name) {
        throw invalidArgument('bot_session.name', `${quote(bot.name)} differs from the request's name`);
      }
      // A bot may report a running lease's `ExecutedActionMetadata` in a header that is named after the lease's id.
      const getProgress = (id: string): Buffer | undefined => call.binaryHeader(`partial-execution-metadata-${id}-bin`);
      const dispatcher = authorizeDispatcher(parseScopedName(name, 'name').instance, call);
      const reply = await dispatcher.updateSession(name, { bot, getProgress }, toPollOptions(call));
      // Kiln's own workers need no trailers: their leases carry every value that they need, and many leases would
      // overflow the trailers' size limit. They are recognised by the session's `holds` column, which is 1 if the bot
      // long-polls even while it is busy.
      const isKilnWorker = reply.session.holds === 1;
      if (isKilnWorker) return toBotSession(bot, reply);
      for (const { job } of reply.leases) {
        // A bot gets the names for writing to the job's log streams. A lease that has ended has no job.
        const metadata = job ? toOperationMetadata(job, 'write') : create(ExecuteOperationMetadataSchema);
        call.addTrailer(METADATA_TRAILER, toBinary(ExecuteOperationMetadataSchema, metadata));
      }
      return toBotSession(bot, reply);
    },
  });
}

function requireBotSession(bot: BotSession | undefined): BotSession {
  if (!bot) throw invalidArgument('bot_session', 'a session is required');
  return bot;
}

function toPollOptions({ signal, timeLeftMs, context }: ServerCall): BotPollOptions {
  return { caller: context.caller, signal, timeLeftMs };
}

function toBotSession(bot: BotSession, { session, leases }: BotReply): BotSession {
  return {
    ...bot,
    name: formatScopedName(session.instance, session.id),
    leases: leases.map(({ lease }) => lease),
    expireTime: timestampFromMs(session.expires_at),
  };
}
