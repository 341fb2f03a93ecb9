import { create, toBinary } from '@bufbuild/protobuf';
import { timestampFromMs } from '@bufbuild/protobuf/wkt';
import { invalidArgument, quote } from '../../lib/errors.ts';
import type { Instances } from '../../protocol/instances.ts';
import { type BotSession, Bots } from '../../protocol/proto/bots.ts';
import { ExecuteOperationMetadataSchema } from '../../protocol/proto/reapi.ts';
import { formatScopedName, parseInstanceName, parseScopedName } from '../../protocol/resource-name.ts';
import type { Call } from '../../transport/grpc/call.ts';
import { defineService, type Service } from '../../transport/grpc/service.ts';
import type { Answer, Dispatcher, Poll } from './dispatcher.ts';
import { operationMetadata } from './operation-record.ts';
import type { Pool } from './pool.ts';

/** BuildBox reads one of these for each lease, in the leases' order. */
const METADATA_TRAILER = 'executeoperationmetadata-bin';

export function botsService(pools: Instances<Pool>): Service {
  /** A worker gets the jobs of its whole pool, so it must be let into each instance of that. */
  const dispatcherOf = (instance: string, { visit }: Call): Dispatcher => {
    const { scheduler, dispatcher } = pools(instance);
    for (const member of scheduler.members) visit.admitTo(() => member);
    return dispatcher;
  };

  return defineService(Bots, {
    async createBotSession({ parent, botSession }, call) {
      const bot = required(botSession);
      const instance = parseInstanceName(parent, 'parent');
      return toReply(bot, await dispatcherOf(instance, call).join(instance, bot, pollOf(call)));
    },

    async updateBotSession({ name, botSession }, call) {
      const bot = required(botSession);
      if (bot.name !== '' && bot.name !== name) {
        throw invalidArgument('bot_session.name', `${quote(bot.name)} differs from the request's name`);
      }
      const progressOf = (id: string): Buffer | undefined => call.binaryHeader(`partial-execution-metadata-${id}-bin`);
      const dispatcher = dispatcherOf(parseScopedName(name, 'name').instance, call);
      const answer = await dispatcher.update(name, { bot, progressOf }, pollOf(call));
      // Kiln's workers have all this in their leases, and have slots enough to overflow the trailers.
      if (answer.session.holds) return toReply(bot, answer);
      for (const { job } of answer.leases) {
        const metadata = job ? operationMetadata(job, 'write') : create(ExecuteOperationMetadataSchema);
        call.addTrailer(METADATA_TRAILER, toBinary(ExecuteOperationMetadataSchema, metadata));
      }
      return toReply(bot, answer);
    },
  });
}

function required(bot: BotSession | undefined): BotSession {
  if (!bot) throw invalidArgument('bot_session', 'a session is required');
  return bot;
}

function pollOf({ signal, timeLeft, visit }: Call): Poll {
  return { caller: visit.caller, signal, timeLeftMs: timeLeft };
}

function toReply(bot: BotSession, { session, leases }: Answer): BotSession {
  return {
    ...bot,
    name: formatScopedName(session.instance, session.id),
    leases: leases.map(({ lease }) => lease),
    expireTime: timestampFromMs(session.expires_at),
  };
}
