_target_: ctrsq.models.Structured
