import { Controller, Get, Header, HttpCode, Logger, Param, Post } from '@nestjs/common';
import { PluginsService } from './plugins.service';

@Controller()
export class AppController {
  private readonly logger = new Logger(AppController.name);

  constructor(private readonly plugins: PluginsService) {}

  @Get('greetings/:name')
  greet(@Param('name') name: string) {
    return this.plugins.greeter.call('greet', { name });
  }

  /** No request waits for this call, so only the manager's drain sees it through a shutdown. */
  @Post('greetings/:name')
  @HttpCode(202)
  greetInBackground(@Param('name') name: string) {
    this.plugins.greeter.call('greet', { name }).then(
      ({ greeting }) => this.logger.log(greeting),
      (error) => this.logger.error(error),
    );
  }

  @Get('metrics')
  @Header('content-type', 'text/plain; version=0.0.4')
  metrics() {
    return this.plugins.metricsText();
  }
}
