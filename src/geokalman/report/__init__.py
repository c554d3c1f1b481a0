"""Every sentence, unit, table and plot. Each job fills one `Document`, which `render` shows in three ways."""
