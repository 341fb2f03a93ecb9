import { randomUUID } from 'node:crypto';
import { create } from '@bufbuild/protobuf';
import { anyPack } from '@bufbuild/protobuf/wkt';
import { BotStatus, Bots, LeaseState } from '../../src/protocol/proto/bots.ts';
import { ActionResultSchema } from '../../src/protocol/proto/reapi.ts';

/** A bot that a test drives call by call, as BuildBox's worker would. */
export class TestBot {
  /** Joins without waiting for work, by first saying that it is not well. */
  static async join(client, options = {}) {
    const bot = new TestBot(client, options);
    await bot.create({ status: BotStatus.UNHEALTHY });
    return bot;
  }

  constructor(client, { id = randomUUID(), properties = {}, configs = {} } = {}) {
    const pairs = (object) =>
      Object.entries(object).flatMap(([key, values]) => [values].flat().map((value) => ({ key, value })));
    this.client = client.forBots ?? client;
    this.session = { botId: id, worker: { devices: [{ properties: pairs(properties) }], configs: pairs(configs) } };
  }

  async create({ status = BotStatus.OK } = {}) {
    const request = { parent: this.client.remote.instance, botSession: { ...this.session, status } };
    const reply = await this.client.channel.unary(Bots.method.createBotSession, request);
    this.session.name = reply.name;
    return reply;
  }

  update(leases = [], { status = BotStatus.OK, ...options } = {}) {
    const request = { name: this.session.name, botSession: { ...this.session, status, leases } };
    return this.client.channel.unary(Bots.method.updateBotSession, request, options);
  }

  /** Waits for a lease, and acknowledges it. */
  async take() {
    const [lease] = (await this.update()).leases;
    await this.update([active(lease)]);
    return lease;
  }

  /** Reports a lease, and takes no new one in the answer. */
  finish(lease, result, status) {
    return this.update([completed(lease, result, status)], { status: BotStatus.UNHEALTHY });
  }
}

export const active = ({ id }) => ({ id, state: LeaseState.ACTIVE });

/** A `result` of null sends none. */
export function completed({ id }, result = {}, status = {}) {
  const packed = result ? anyPack(ActionResultSchema, create(ActionResultSchema, result)) : undefined;
  return { id, state: LeaseState.COMPLETED, result: packed, status };
}
