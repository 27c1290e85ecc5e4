// A subprocess plugin that several examples share.
import { Refusal, serve } from 'plugyard/sdk';

/** @type {import('plugyard/sdk').Plugin<{ name: string }, { greeting: string }>} */
const greeter = {
  info: { name: 'greeter', version: '1.0.0' },
  execute({ name }) {
    if (!name) throw new Refusal('say who to greet', { code: 'NO_NAME' });
    return { greeting: `${process.env.GREETING ?? 'Hello'}, ${name}!` };
  },
};

await serve(greeter);
