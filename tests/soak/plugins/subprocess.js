import { serve } from 'plugyard/sdk';
import { soakPlugin } from './plugin.js';

await serve(soakPlugin(JSON.parse(process.argv[2])));
