import { createInstanceFilter } from '../../builds/build-queries.ts';
import type { Builds } from '../../builds/builds.ts';
import type { BuildRow } from '../../builds/tables.ts';
import { defineApiRoute, READ_ACCESS } from '../../transport/http/api.ts';
import type { HttpExchange } from '../../transport/http/exchange.ts';
import type { HttpRoute } from '../../transport/http/route.ts';

/** Defines a route below `/builds/:id`. It answers 404 unless the build exists and the caller may see it. */
export function defineBuildRoute(
  builds: Builds,
  path: string,
  handle: (build: BuildRow, exchange: HttpExchange) => Promise<unknown>,
): HttpRoute {
  return defineApiRoute(`GET /builds/:id${path}`, READ_ACCESS, async (exchange) =>
    // `pathParam` is the route's `:id`.
    handle(await builds.find(exchange.pathParam, createInstanceFilter(exchange.context)), exchange),
  );
}
