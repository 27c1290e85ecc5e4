// A plugin in plain JavaScript, which the web service and the NestJS example run as a `module`.
import { definePlugin, Refusal } from 'plugyard/sdk';

export default definePlugin({
  info: { name: 'greeter', version: '1.0.0' },
  methods: {
    /** @param {{ name: string }} request */
    greet({ name }) {
      if (!name) throw new Refusal('say who to greet', { code: 'NO_NAME' });
      return { greeting: `Hello, ${name}!` };
    },
  },
});
