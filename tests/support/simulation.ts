import { onTestFinished } from 'vitest';
import { outcome, registerOne } from './managers.js';
import { simulatedClock } from './simulated-clock.js';

/** A generator of numbers in [0, 1) that repeats itself for a seed. */
export function randomOf(seed) {
  let state = seed;
  return () => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
}

/**
 * A server with `slots` workers and an endless first-in, first-out queue. Like most servers, it goes
 * on with a call whose caller has left, unless it `skipsAbandoned`. Its fields may be changed.
 */
export function simulatedServer({ slots, serviceMs, skipsAbandoned = false }) {
  const waiting = [];
  let next = 0;
  const work = () => {
    while (server.busy < server.slots && next < waiting.length) {
      const { request, signal, resolve } = waiting[next++];
      if (signal?.aborted) continue;
      server.busy++;
      const done = () => {
        server.busy--;
        resolve();
        work();
      };
      setTimeout(done, request?.ms ?? server.serviceMs());
    }
  };
  const server = {
    slots,
    serviceMs,
    busy: 0,
    received: 0,
    execute: (request, context) =>
      new Promise((resolve) => {
        server.received++;
        waiting.push({ request, signal: skipsAbandoned ? context.signal : undefined, resolve });
        work();
      }),
  };
  return server;
}

/** A manager on fake time with `server` as its plugin `p`, and a way to offer it open-loop load. */
export async function simulate(server, policy = {}, random = randomOf(1)) {
  const { advance } = simulatedClock();
  const manager = await registerOne(server.execute, policy);
  onTestFinished(() => Promise.all([manager.shutdown({ timeout: 0 }), advance(10_000)]));
  const origin = performance.now();
  const now = () => performance.now() - origin;
  const results = [];
  const call = (request?, options?) => {
    const startedAt = now();
    return outcome(manager.execute('p', request, options)).then((code) => {
      results.push({ code, startedAt, endedAt: now(), request });
      return code;
    });
  };
  /** Calls arrive at random, `perSecond` on average, however the earlier ones fare. */
  const offer = async (perSecond, seconds, make = () => call()) => {
    const endAt = now() + seconds * 1000;
    let dueAt = now();
    const arrive = () => {
      for (; dueAt <= now(); dueAt -= (Math.log(1 - random()) * 1000) / perSecond) void make();
      if (dueAt < endAt) setTimeout(arrive, Math.ceil(dueAt - now()));
    };
    arrive();
    await advance(seconds * 1000);
  };
  const successesBetween = (fromSecond, toSecond) =>
    results.filter(
      ({ code, endedAt }) =>
        code === 'success' && endedAt >= fromSecond * 1000 && endedAt < toSecond * 1000,
    );
  const codes = () => [...new Set(results.map(({ code }) => code))].sort();
  return { manager, advance, now, results, call, offer, successesBetween, codes };
}
