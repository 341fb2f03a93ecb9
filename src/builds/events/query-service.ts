import {
  NewerQueryBuildEvents,
  QueryBuildEvents,
  QueryEventStreamsRequestSchema,
} from '../../protocol/proto/build-events.ts';
import { createEncodedReplyCodec } from '../../protocol/wire/codec.ts';
import { defineService, type RpcService, withCodec } from '../../transport/grpc/service.ts';
import { createInstanceFilter } from '../build-queries.ts';
import type { Builds } from '../builds.ts';

/** Creates BuildGrid's QueryBuildEvents service under both its older and its newer name. Their messages are the same. */
export function createQueryBuildEventsServices({ thread }: Builds): RpcService[] {
  const queryEventStreams = withCodec(
    createEncodedReplyCodec(QueryEventStreamsRequestSchema),
    ({ buildIdPattern }, { context, signal }) =>
      thread.run(
        'queryEventStreams',
        { buildIdPattern },
        { signal, canSee: createInstanceFilter(context), reserve: (bytes) => context.reserve(bytes) },
      ),
  );
  return [
    defineService(QueryBuildEvents, { queryEventStreams }),
    defineService(NewerQueryBuildEvents, { queryEventStreams }),
  ];
}
