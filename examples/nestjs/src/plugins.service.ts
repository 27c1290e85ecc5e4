import { Injectable, type OnApplicationShutdown, type OnModuleInit } from '@nestjs/common';
import { Manager } from 'plugyard';

interface Greeter {
  greet(request: { name: string }): { greeting: string };
}

/** The manager as a provider, which starts and stops with the application. */
@Injectable()
export class PluginsService extends Manager implements OnModuleInit, OnApplicationShutdown {
  readonly greeter = this.client<Greeter>('greeter');

  async onModuleInit() {
    await this.loadFromConfig('plugins.yaml', { watch: true });
  }

  // Nest calls this hook after the last request has ended. onModuleDestroy would be too early,
  // as requests that still need their plugins are running then.
  async onApplicationShutdown() {
    await this.shutdown();
  }
}
